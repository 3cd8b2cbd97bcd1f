"""Models in files.

`formats` picks a reader by the extension: `npz`, or one in `tables/` or `model_checkers/`. Those
two build on `text/`, which turns lines into columns, numbers and names, and those into a model.
"""

from jaxmdp._files.formats import load, load_labels, read, save

__all__ = ["load", "load_labels", "read", "save"]
