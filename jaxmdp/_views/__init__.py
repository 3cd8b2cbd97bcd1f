"""How an engine reads a model: tables for JAX, and arrays for NumPy."""
