"""Derivatives of an answer, whichever engine found it."""
