"""The `jaxmdp` command. Importing it does not import JAX, so that help comes at once."""

from jaxmdp._cli.app import main

__all__ = ["main"]
