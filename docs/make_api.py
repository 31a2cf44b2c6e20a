"""Write docs/api.md from the docstrings: `python -m docs.make_api`."""

import inspect
import re
from pathlib import Path

import pymc_blocknngp as bn

_METHODS = {
    "BlockNNGP": ["dist"],
    "Fit": [
        *("summary", "predict", "draws", "aggregate", "components", "local_sd", "effect"),
        *("residuals", "cross_validate", "lpml", "waic", "save"),
    ],
    "Tweedie": ["dist"],
    "SparseCholesky": ["__call__", "values"],
}


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "cls")]
    return f"{name}{inspect.Signature(bare)}"


def signatures():
    """Each public name's signature, without annotations, and its docstring."""
    for name in sorted(bn.__all__, key=str.lower):
        value = getattr(bn, name)
        maker = (
            value.__new__ if name in ("BlockNNGP", "Tweedie") else value.__init__ if inspect.isclass(value) else value
        )
        yield name if name == "Fit" else _signature(name, maker), inspect.getdoc(value)
        for method in _METHODS.get(name, []):
            yield _signature(f"{name}.{method}", getattr(value, method)), inspect.getdoc(getattr(value, method))


def page():
    parts = ["# API\n\nMade from the docstrings by `python -m docs.make_api`. Names that are not here are private."]
    for signature, text in signatures():
        prose, *sections = re.split(r"\n\n(?=\w+\n-{4,}\n)", text, maxsplit=1)
        parts += [
            f"## {signature.split('(')[0]}",
            f"`{signature}`",
            prose,
            *(f"```text\n{each}\n```" for each in sections),
        ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
