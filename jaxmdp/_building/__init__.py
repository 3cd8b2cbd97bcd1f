"""Build a model from rules in plain Python, and name its states and actions."""
