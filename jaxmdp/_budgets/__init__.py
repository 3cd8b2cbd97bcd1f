"""Budgets, trade-off curves and Whittle indices for one model, as loops over the NumPy engine."""
