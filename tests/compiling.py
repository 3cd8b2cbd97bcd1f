"""Make XLA compile several times faster, into slower code."""

from contextlib import contextmanager
from functools import partial

import jax
from jax._src import compiler

_usual_options = getattr(compiler, "get_compile_options", None)
_HAS_OLD_EMITTER = jax.__version_info__ < (0, 11)
_QUICK = {"xla_cpu_parallel_codegen_split_count": 1, "xla_llvm_disable_expensive_passes": True}
if _HAS_OLD_EMITTER:
    _QUICK["xla_cpu_use_fusion_emitters"] = False
    _QUICK["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion,simplify-while-loops"


def _flags(level):
    return _QUICK | {"xla_backend_optimization_level": level}


def quick_environment(level=0):
    """For another process, which `set_optimisation` does not reach."""
    return {"XLA_FLAGS": " ".join(f"--{k}={v}".lower() for k, v in _flags(level).items())}


def _options(level, *arguments, **options):
    overrides = _flags(level) | (options.pop("env_options_overrides", None) or {})
    return _usual_options(*arguments, env_options_overrides=overrides, **options)


def set_optimisation(level):
    """LLVM's level, 0 or 1; None for the code that users get, which a GPU always runs."""
    if jax.default_backend() != "cpu":
        return
    jax.config.update("jax_disable_most_optimizations", level == 0)
    if _HAS_OLD_EMITTER:  # JAX has no public way to switch these for all programs
        compiler.get_compile_options = _usual_options if level is None else partial(_options, level)


@contextmanager
def optimisation(level, *, afterwards):
    set_optimisation(level)
    try:
        yield
    finally:
        set_optimisation(afterwards)
