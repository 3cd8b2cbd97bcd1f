"""Pickles made by version 0.2 look for these classes here."""

from jaxmdp._views.tables.sparse_layout import Layout as Layout
from jaxmdp._views.tables.sparse_layout import Places as Places
