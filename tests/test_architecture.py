"""Imports point down the layers, and the public interface stays as it was promised."""

import ast
import inspect
import json
import re
from pathlib import Path

import pytest

import pymc_blocknngp as bn
from docs import analyses

SOURCE = Path(bn.__file__).parent
LAYERS = [  # lowest first, with the libraries that each is the first to use
    ("arguments", {"numpy"}),
    ("budgets", set()),
    ("notices", set()),
    ("graph", {"scipy"}),
    ("numerics", {"numba", "llvmlite", "pymetis", "sksparse", "threadpoolctl"}),
    ("runtime", {"psutil", "rich"}),
    ("tables", {"pandas"}),
    ("formulas", {"formulaic"}),
    ("bridge", {"pymc", "pytensor", "xarray", "arviz"}),
    *((name, set()) for name in ("ops", "covariance", "distribution", "families", "datasets", "marginal", "structure")),
    ("cluster", {"dask", "distributed", "cloudpickle"}),
    *((name, set()) for name in ("engines", "prediction", "diagnostics", "regression", "results")),
    ("plots", {"matplotlib"}),
    ("fitting", set()),
]
TREES = {path: ast.parse(path.read_text("utf-8")) for path in SOURCE.rglob("*.py")}


def _place(path):
    return path.relative_to(SOURCE).parts[0].removesuffix(".py")


def _imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield (
                    f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").removeprefix("pymc_blocknngp.").split(".")
                )


@pytest.mark.parametrize("height", range(len(LAYERS)), ids=lambda height: LAYERS[height][0])
def test_imports_point_down(height):
    above = {name for place, libraries in LAYERS[height + 1 :] for name in (place, *libraries)}
    above |= set() if LAYERS[height][0] == "cluster" else {"dask", "distributed"}
    for path in (path for path in TREES if _place(path) == LAYERS[height][0]):
        for name in _imports(TREES[path]):
            assert name[0] not in above, f"{path} imports {name}"


def test_every_part_has_a_layer_and_every_file_its_own_name():
    assert {_place(path) for path in TREES} - {"demo", "__init__"} == {place for place, _ in LAYERS}
    names = [path.name for path in TREES if path.name != "__init__.py"]
    assert len(names) == len(set(names))


def test_no_folder_reaches_into_anothers_private_names():
    defined, used = {}, []
    for path, tree in TREES.items():
        used += [(name[-1], path) for name in _imports(tree) if name[0] in dict(LAYERS)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
                used += [] if ast.unparse(node.value) == "self" else [(node.attr, path)]
            elif isinstance(node, ast.FunctionDef | ast.ClassDef) or isinstance(getattr(node, "ctx", None), ast.Store):
                name = next(filter(None, (getattr(node, each, None) for each in ("name", "id", "attr"))), "")
                defined.setdefault(name, set()).add(_place(path))
    for name, path in used:
        assert not re.match("_[^_]", name) or _place(path) in defined.get(name, {_place(path)}), f"{path} uses {name}"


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


def test_the_promised_signatures_hold():
    """Lines may be added to this file, and a line may gain optional arguments. Nothing in it may go."""
    assert list(signatures()) == (Path(__file__).parent / "public_signatures.txt").read_text().splitlines()


@pytest.mark.parametrize("page", analyses.NOTEBOOKS)
def test_an_analysis_notebook_is_its_page(page):
    notebook = json.loads((analyses.DOCS.parent / "notebooks" / analyses.NOTEBOOKS[page]).read_text("utf-8"))
    found = [(each["cell_type"], "".join(each["source"])) for each in notebook["cells"]]
    assert found == list(analyses.cells(page)), "run make analyses"
