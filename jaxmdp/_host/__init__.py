"""Calls from JAX's side to the NumPy engine, directly or through a callback."""
