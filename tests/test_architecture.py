"""Imports point down the layers, and the public interface stays as it was promised."""

import ast
import graphlib
import inspect
import json
import re
from pathlib import Path

import pytest

import pymc_blocknngp as bn
from docs import analyses
from pymc_blocknngp import sklearn

SOURCE = Path(bn.__file__).parent
LAYERS = {  # folders or files, lowest first, with the libraries that each is the first to use
    "arguments": {"numpy"},
    "notices": set(),
    "process.graph": {"scipy"},
    "process.numerics": {"numba", "llvmlite", "pymetis", "sksparse", "threadpoolctl"},
    "adapters.runtime": {"psutil", "rich"},
    "adapters.bridge": {"pymc", "pytensor", "xarray", "arviz", "pandas", "jax"},
    "process.ops": set(),
    "process.covariance": set(),
    "process.distribution": set(),
    "inference.marginal": set(),
    "inference.structure": set(),
    "cluster.client": {"dask", "distributed", "cloudpickle"},
    "cluster.shards": set(),
    "cluster.workers": set(),
    "inference.engines": set(),
    "inference.prediction": set(),
    "inference.diagnostics": set(),
    "regression.tables": set(),
    "regression.barriers": set(),
    "regression.formulas": {"formulaic"},
    "regression.priors": set(),
    "regression.families": set(),
    "regression.terms": set(),
    "regression.datasets": set(),
    "regression.modelling": set(),
    "cluster": set(),
    "regression.results": set(),
    "plots": {"matplotlib"},
    "regression.reading": set(),
    "regression.fitting": set(),
    "sklearn": set(),
    "demo": set(),
}
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
    if path.name != "__init__.py"
}


def _layer_of(name):
    """The layer of a dotted name within the package; or, for any other name, its library."""
    matches = [layer for layer in LAYERS if f"{name}.".startswith(f"{layer}.")]
    return max(matches, key=len, default=name.split(".")[0])


def _imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").removeprefix("pymc_blocknngp.")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    higher = list(LAYERS)[list(LAYERS).index(layer) + 1 :]
    forbidden = {name for other in higher for name in (other, *LAYERS[other])}
    if not layer.startswith("cluster"):
        forbidden |= {"dask", "distributed"}
    for module, tree in TREES.items():
        if _layer_of(module) == layer:
            for name in _imports(tree):
                assert _layer_of(name) not in forbidden, f"{module} imports {name}"


def test_no_files_import_each_other_in_a_circle():
    imported = {module: {name.rpartition(".")[0] for name in _imports(tree)} for module, tree in TREES.items()}
    order = list(graphlib.TopologicalSorter(imported).static_order())
    assert set(TREES) <= set(order)


def test_every_part_has_a_layer_and_every_file_its_own_name():
    assert {_layer_of(module) for module in TREES} == set(LAYERS)
    names = [module.split(".")[-1] for module in TREES]
    assert len(names) == len(set(names))


def test_no_folder_reaches_into_anothers_private_names():
    defined, used = {}, []
    for module, tree in TREES.items():
        folder = module.rpartition(".")[0]
        used += [(name.split(".")[-1], folder) for name in _imports(tree) if _layer_of(name) in LAYERS]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                used += [] if ast.unparse(node.value) == "self" else [(node.attr, folder)]
            elif isinstance(node, ast.FunctionDef | ast.ClassDef) or isinstance(getattr(node, "ctx", None), ast.Store):
                name = next(filter(None, (getattr(node, key, None) for key in ("name", "id", "attr"))), "")
                defined.setdefault(name, set()).add(folder.removesuffix(".sparse"))
    for name, folder in used:
        is_at_home = name not in defined or folder.removesuffix(".sparse") in defined[name]
        assert not re.match("_[^_]", name) or is_at_home, f"{folder} uses {name}"


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "cls")]
    return f"{name}{inspect.Signature(bare)}"


def signatures():
    methods = {"BlockNNGP": ["dist"], "Tweedie": ["dist"], "SparseCholesky": ["__call__", "values"]}
    methods["Fit"] = [name for name in vars(bn.Fit) if not name.startswith("_")]
    for name in sorted(bn.__all__, key=str.lower):
        value = getattr(bn, name)
        maker = (
            value.__new__ if name in ("BlockNNGP", "Tweedie") else value.__init__ if inspect.isclass(value) else value
        )
        yield name if name == "Fit" else _signature(name, maker)
        yield from (_signature(f"{name}.{each}", getattr(value, each)) for each in methods.get(name, []))
    for name in sklearn.__all__:
        estimator = getattr(sklearn, name)
        for method in ("__init__", "fit", "predict", "predict_proba"):
            if hasattr(estimator, method):
                yield _signature(f"sklearn.{name}.{method}", getattr(estimator, method))


def test_the_promised_signatures_hold():
    """Lines may be added to this file, and a line may gain optional arguments. Nothing in it may go."""
    assert list(signatures()) == (Path(__file__).parent / "public_signatures.txt").read_text().splitlines()


@pytest.mark.parametrize("page", analyses.PAGES)
def test_an_analysis_notebook_is_its_page(page):
    notebook = json.loads(analyses.notebook_path(page).read_text("utf-8"))
    found = [(each["cell_type"], "".join(each["source"])) for each in notebook["cells"]]
    assert found == analyses.cells(page), "run make analyses"
