"""How the JAX engine sweeps each kind of model."""
