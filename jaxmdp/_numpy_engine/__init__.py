"""Solve one concrete model with NumPy and SciPy. Nothing here is compiled."""
