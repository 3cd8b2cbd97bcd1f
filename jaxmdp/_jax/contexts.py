"""Settings of this package that are part of the key of JAX's caches.

Making one changes that key, so a function that is being traced meanwhile is compiled again at its
next call. They are therefore made together, and as early as possible.
"""

import jax

platform = jax.make_user_context(default_value=None)
trace_number = jax.make_user_context(default_value=None)
