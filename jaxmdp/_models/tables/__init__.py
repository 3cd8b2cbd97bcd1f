"""Pickles made by version 0.2 look for `sparse_layout` here."""
