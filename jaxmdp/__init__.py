"""Finite Markov decision processes under the long-run average reward, in JAX.

Names are imported on first use, so that the command line can answer without loading JAX.
"""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxmdp import compare as compare
    from jaxmdp import examples as examples
    from jaxmdp import interop as interop
    from jaxmdp import schedules as schedules
    from jaxmdp._api.action_values import action_values as action_values
    from jaxmdp._api.build import build as build
    from jaxmdp._api.certify import certify as certify
    from jaxmdp._api.enable_cache import enable_cache as enable_cache
    from jaxmdp._api.evaluate import evaluate as evaluate
    from jaxmdp._api.fit_rewards import Fit as Fit
    from jaxmdp._api.fit_rewards import fit_rewards as fit_rewards
    from jaxmdp._api.iterate import iterate as iterate
    from jaxmdp._api.simulate import simulate as simulate
    from jaxmdp._api.solve import solve as solve
    from jaxmdp._api.solve_bias_optimal import solve_bias_optimal as solve_bias_optimal
    from jaxmdp._api.solve_constrained import pareto_front as pareto_front
    from jaxmdp._api.solve_constrained import solve_constrained as solve_constrained
    from jaxmdp._api.solve_discounted import solve_discounted as solve_discounted
    from jaxmdp._api.solve_finite_horizon import solve_finite_horizon as solve_finite_horizon
    from jaxmdp._api.solve_multichain import solve_multichain as solve_multichain
    from jaxmdp._api.solve_total import solve_reachability as solve_reachability
    from jaxmdp._api.solve_total import solve_total as solve_total
    from jaxmdp._api.whittle_indices import whittle_indices as whittle_indices
    from jaxmdp._building.labels import Labels as Labels
    from jaxmdp._errors import ConvergenceWarning as ConvergenceWarning
    from jaxmdp._errors import ModelError as ModelError
    from jaxmdp._files import load as load
    from jaxmdp._files import load_labels as load_labels
    from jaxmdp._files import save as save
    from jaxmdp._iteration.trace import Trace as Trace
    from jaxmdp._models.base import MDP as MDP
    from jaxmdp._models.dense import DenseMDP as DenseMDP
    from jaxmdp._models.function import FunctionMDP as FunctionMDP
    from jaxmdp._models.post_decision import PostDecisionMDP as PostDecisionMDP
    from jaxmdp._models.sharded import shard as shard
    from jaxmdp._models.sparse import SparseMDP as SparseMDP
    from jaxmdp._models.uncertain import UncertainMDP as UncertainMDP
    from jaxmdp._proof.status import Status as Status
    from jaxmdp._results import BiasOptimalSolution as BiasOptimalSolution
    from jaxmdp._results import Certificate as Certificate
    from jaxmdp._results import ConstrainedSolution as ConstrainedSolution
    from jaxmdp._results import DiscountedSolution as DiscountedSolution
    from jaxmdp._results import Evaluation as Evaluation
    from jaxmdp._results import FiniteHorizonSolution as FiniteHorizonSolution
    from jaxmdp._results import Front as Front
    from jaxmdp._results import Indices as Indices
    from jaxmdp._results import MultichainSolution as MultichainSolution
    from jaxmdp._results import Rollout as Rollout
    from jaxmdp._results import Solution as Solution
    from jaxmdp._results import TotalSolution as TotalSolution

if "jax" in sys.modules:  # then the first use of a name may well be inside `jit`
    importlib.import_module("jaxmdp._jax.contexts")

_SUBMODULES = ("compare", "examples", "interop", "schedules")
_HOMES = {
    "ConvergenceWarning": "_errors",
    "ModelError": "_errors",
    "MDP": "_models.base",
    "DenseMDP": "_models.dense",
    "SparseMDP": "_models.sparse",
    "FunctionMDP": "_models.function",
    "PostDecisionMDP": "_models.post_decision",
    "UncertainMDP": "_models.uncertain",
    "shard": "_models.sharded",
    "iterate": "_api.iterate",
    "Trace": "_iteration.trace",
    "build": "_api.build",
    "certify": "_api.certify",
    "enable_cache": "_api.enable_cache",
    "evaluate": "_api.evaluate",
    "Certificate": "_results",
    "Evaluation": "_results",
    "MultichainSolution": "_results",
    "Solution": "_results",
    "Status": "_proof.status",
    "solve": "_api.solve",
    "solve_multichain": "_api.solve_multichain",
    "action_values": "_api.action_values",
    "simulate": "_api.simulate",
    "solve_discounted": "_api.solve_discounted",
    "solve_finite_horizon": "_api.solve_finite_horizon",
    "solve_bias_optimal": "_api.solve_bias_optimal",
    "solve_total": "_api.solve_total",
    "solve_reachability": "_api.solve_total",
    "TotalSolution": "_results",
    "solve_constrained": "_api.solve_constrained",
    "pareto_front": "_api.solve_constrained",
    "whittle_indices": "_api.whittle_indices",
    "ConstrainedSolution": "_results",
    "Front": "_results",
    "Indices": "_results",
    "DiscountedSolution": "_results",
    "FiniteHorizonSolution": "_results",
    "BiasOptimalSolution": "_results",
    "Rollout": "_results",
    "Fit": "_api.fit_rewards",
    "fit_rewards": "_api.fit_rewards",
    "Labels": "_building.labels",
    "load": "_files",
    "load_labels": "_files",
    "save": "_files",
}
__all__ = [*_HOMES, *_SUBMODULES]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # a visible __getattr__ would hide users' misspellings from type checkers

    def __getattr__(name: str) -> object:
        if name == "__version__":
            from importlib.metadata import version

            return version("jaxmdp")
        if name in _SUBMODULES:
            return importlib.import_module(f"jaxmdp.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxmdp.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxmdp' has no attribute {name!r}")
