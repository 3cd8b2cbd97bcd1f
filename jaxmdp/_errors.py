"""The library's exception and warning. This module must not import JAX."""


class ModelError(ValueError):
    """A model, or a file that holds one, is not a valid Markov decision process."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before its bounds were within the tolerance. The bounds still hold."""
