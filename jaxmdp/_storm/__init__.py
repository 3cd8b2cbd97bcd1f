"""Calls to Storm. A child process imports this package, so it loads neither JAX nor NumPy."""
