"""Make XLA compile several times faster, into slower code."""

from functools import partial

import jax
from jax._src import compiler

_usual_options = getattr(compiler, "get_compile_options", None)
_HAS_OLD_EMITTER = jax.__version_info__ < (0, 11)
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}

# For a process that a test starts, which `set_optimisation` does not reach.
QUICK_ENVIRONMENT = {
    "XLA_FLAGS": "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * _HAS_OLD_EMITTER
}


def _options(level, *arguments, **options):
    overrides = _QUICK | {"xla_backend_optimization_level": level}
    overrides |= options.pop("env_options_overrides", None) or {}
    return _usual_options(*arguments, env_options_overrides=overrides, **options)


def set_optimisation(level):
    """LLVM's level, 0 or 1; None for the code that users get."""
    jax.config.update("jax_disable_most_optimizations", level == 0)
    if _HAS_OLD_EMITTER:  # JAX has no public way to switch these for all programs
        compiler.get_compile_options = _usual_options if level is None else partial(_options, level)
