"""Pickles made by version 0.2 look for this class here."""

from jaxmdp._building.labels import Labels as Labels
