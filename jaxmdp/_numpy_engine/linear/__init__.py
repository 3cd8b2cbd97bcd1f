"""Linear systems in I - P."""
