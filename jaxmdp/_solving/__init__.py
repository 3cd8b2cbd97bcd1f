"""Certified bounds, the solver that closes them, policy evaluation and derivatives."""
