"""Models in files.

`formats` picks a reader by the extension: `npz`, `table`, `explicit` or `drn`. The last three turn
text into `columns`, those into `numbers` and `names`, and all of it into `transitions`.
"""

from jaxmdp._files.formats import Loaded, load, load_labels, read, save, write
from jaxmdp._files.labels import Labels

__all__ = ["Labels", "Loaded", "load", "load_labels", "read", "save", "write"]
