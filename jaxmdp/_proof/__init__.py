"""What makes an answer a proof, written once for both engines.

These are formulas on NumPy's arrays or on JAX's. They have no loop and import no JAX.
"""
