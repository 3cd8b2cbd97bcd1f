"""Tools for JAX that know nothing of decision processes."""
