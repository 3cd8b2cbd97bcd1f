import ast
from pathlib import Path

import jaxmdp

# A module may import from its own layer and from those before it.
LAYERS = [
    {"_errors", "_memory", "_jax", "schedules"},
    {"_models", "_results"},
    {"_iteration"},
    {"_jax_engine"},
    {"_api"},
    {"_multichain", "_files", "_plots", "compare", "examples", "interop"},
    {"_cli", "__main__", "__init__"},
]


def test_every_public_name_resolves_and_is_documented():
    for name in jaxmdp.__all__:
        assert getattr(jaxmdp, name).__doc__, name


def test_imports_point_one_way():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    root = Path(jaxmdp.__file__).parent
    for path in root.rglob("*.py"):
        own = level[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxmdp"):
                for alias in node.names:
                    part = f"{node.module}.{alias.name}".split(".")[1]
                    assert level.get(part, len(LAYERS) - 1) <= own, f"{path} imports {part}"
