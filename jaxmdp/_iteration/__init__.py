"""Hordijk and Tijms' iteration as both engines use it: the step, the restart rule, the trace."""
