"""Models in files."""

from jaxmdp._files.labels import Labels

__all__ = ["Labels"]
