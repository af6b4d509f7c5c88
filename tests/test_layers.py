"""Imports point one way, and optional libraries stay in the top layers."""

import ast
import graphlib
import pathlib
import subprocess
import sys

import pytest

PACKAGE = pathlib.Path(__file__).parent.parent / "kfjax"
# From the bottom up; anything not named is in the top layer.
LAYERS = [
    {"_algebra", "_programs"},
    {"_kernels"},
    {"_batch"},
    {"_model"},
    {"_verbs"},
    {"_learning"},
    {"components", "_sequential", "_nonlinear"},
    {"_analysis"},
    {"_optional", "_calendar"},
    {"_auto"},
    {"_tables", "_sharding", "plot", "datasets", "_numpyro", "distributions"},
    {"_saving"},
    {"_files"},
]
FIRST_WITH_EXTRAS = 8
REQUIRED = {"jax", "equinox", "optax", "jaxtyping", "numpy", *sys.stdlib_module_names}


def layer(name):
    return next(
        (i for i, names in enumerate(LAYERS) if name.removesuffix(".py") in names), len(LAYERS)
    )


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted(p.name for p in PACKAGE.iterdir() if p.name != "__pycache__")
)
def test_imports_point_down(part):
    own = layer(part)
    for path in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        for name in imports(path):
            library, *inside = name.split(".")
            if library == "kfjax":
                advice = "Import each name from its own module, in this layer or a lower one."
                assert layer(inside[0] if inside else "") <= own, f"{path} imports {name}. {advice}"
                continue
            assert library in REQUIRED or own >= FIRST_WITH_EXTRAS, f"{path} imports {name}"
            private = [x for x in inside if x.startswith("_") or x == "internal"]
            assert not private, f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {x for name in imports(path) for x in (name, name.rpartition(".")[0]) if x in paths}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_importing_loads_no_optional_library_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import kfjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "polars", "pyarrow", "narwhals", "numpyro"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)
