import ast
import functools
import itertools
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmdp
from jaxmdp._models.interface import ModelInterface

ROOT = Path(jaxmdp.__file__).parent

# A module may import from its own layer and from those before it.
LAYERS = [
    {"_errors", "_warnings", "_memory", "_threads", "_blas", "_progress"},
    {"_batched", "_storm", "_jax", "_proof", "schedules"},
    {"_answers", "_results", "_plots"},
    {"_criteria"},
    {"_problem", "_models", "_views", "_iteration"},
    {"_building"},
    {"_jax_engine", "_numpy_engine"},
    {"_budgets"},
    {"_host"},
    {"_derivatives"},
    {"_api"},
    {"_files", "compare", "examples"},
    {"interop"},
    {"_cli", "__main__"},
]


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in ROOT.rglob("*.py")}


@functools.cache
def direct_imports(module):
    """Wherever they stand in its file. A public name counts as the module that defines it."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if (submodule := f"{node.module}.{alias.name}") in FILES:
                    names.add(submodule)
                elif node.module == "jaxmdp" and alias.name in jaxmdp.__all__:
                    names.add(getattr(jaxmdp, alias.name).__module__)
                else:
                    names.add(node.module)
    return names


def all_imports(module):
    """Direct or not. The package's own `__init__` imports on demand, so it is not followed."""
    found, unread = set(), [module]
    while unread:
        new = direct_imports(unread.pop()) - found
        found |= new
        unread += (new & FILES.keys()) - {"jaxmdp"}
    return found


def modules_of(*parts):
    modules = [name for name in FILES if name != "jaxmdp" and name.split(".")[1] in parts]
    assert modules
    return modules


def test_every_public_name_resolves_and_is_documented():
    for name in jaxmdp.__all__:
        assert getattr(jaxmdp, name).__doc__, name


def test_imports_point_one_way_and_form_no_cycle():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    for module in FILES.keys() - {"jaxmdp", "jaxmdp._models.labels"}:  # only pickles import that
        imported = all_imports(module)
        assert module not in imported, f"{module} is in a cycle"
        for name in imported & FILES.keys() - {"jaxmdp"}:
            assert level[name.split(".")[1]] <= level[module.split(".")[1]], (module, name)


def private_members(kind):
    names = {*dir(kind), *getattr(kind, "__annotations__", ())}
    return {name for name in names if name[0] == "_" and name[1] != "_"}


def test_the_code_above_the_models_keeps_to_their_interface():
    kinds = jaxmdp.DenseMDP, jaxmdp.SparseMDP, jaxmdp.FunctionMDP, jaxmdp.PostDecisionMDP
    hidden = set().union(*map(private_members, kinds)) - private_members(ModelInterface)
    hidden -= {"_replace", "_parts"}  # named tuples and the NumPy engine have their own
    makers = {
        *modules_of("_models", "_views", "_building"),
        "jaxmdp._api.build",
        "jaxmdp._files.npz",
    }
    for module in FILES.keys() - makers:
        for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
                assert node.attr not in hidden, (module, node.lineno)


@pytest.mark.parametrize(
    "name",
    [
        "labels.Labels",
        "host_batch.Numbers",
        "tables.sparse_layout.Layout",
        "tables.sparse_layout.Places",
    ],
)
def test_earlier_pickles_find_their_classes(name):
    module, kind = name.rsplit(".", 1)
    assert pickle.loads(f"cjaxmdp._models.{module}\n{kind}\n.".encode()).__name__ == kind


def test_the_engines_stay_apart():
    for one, other in itertools.permutations(["_jax_engine", "_numpy_engine"]):
        for module in modules_of(one):
            assert not all_imports(module) & set(modules_of(other)), module


def test_the_proof_the_criteria_and_the_numpy_engine_load_no_jax():
    modules = modules_of("_proof", "_criteria", "_numpy_engine")
    for module in modules:
        assert not {name.split(".")[0] for name in all_imports(module)} & {"jax", "chex"}, module
    code = f"import sys, {', '.join(modules)}; exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_first_use_inside_jit_does_not_make_it_trace_again():
    code = """import jax, jaxmdp
traces = []
first_use = jax.jit(lambda: traces.append((jaxmdp.FunctionMDP, jaxmdp.solve)))
first_use(), first_use()
exit(len(traces) != 1)"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_reference_lists_every_public_name():
    page = Path(__file__).parents[1].joinpath("docs/reference.md").read_text(encoding="utf-8")
    listed = [line.removeprefix("::: jaxmdp.") for line in page.splitlines() if line[:3] == ":::"]
    assert sorted(listed) == sorted(jaxmdp.__all__)
