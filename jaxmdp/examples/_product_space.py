"""Pickles that were written by earlier releases look for `ProductSpace` in this module."""

from jaxmdp._models.product_space import ProductSpace as ProductSpace
