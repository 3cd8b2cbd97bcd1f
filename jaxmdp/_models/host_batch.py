"""Pickles made by version 0.2 look for this class here."""

from jaxmdp._views.host_batch import Numbers as Numbers
