"""Taking censored(...) and weighted(...) off the left side of a formula. Nothing is evaluated here."""

import re
from typing import NamedTuple

from pymc_blocknngp.regression.formulas.splitting import COLUMN_NAME, parse_call, unquoted


class LeftSide(NamedTuple):
    """The text of the `response`, the column that holds its censoring `status`, and the code of its `weights`."""

    response: str
    status: str | None = None
    weights: str | None = None


def split_left_side(text: str) -> LeftSide:
    """Return the parts of a left side such as weighted(censored(log(y), status), w), in either order of the two."""
    return _unwrapped(LeftSide(text.strip()))


def _unwrapped(side: LeftSide) -> LeftSide:
    censored = parse_call(side.response, "censored")
    if censored is not None:
        arguments = censored.arguments
        if len(arguments) != 2 or censored.keywords or side.status or not re.fullmatch(COLUMN_NAME, arguments[1]):
            raise ValueError(
                f'{side.response} must be like censored(y, status), where the column status holds "none", "left" or '
                '"right"; censoring within an interval is not offered'
            )
        return _unwrapped(side._replace(response=_as_factor(arguments[0]), status=unquoted(arguments[1])))
    weighted = parse_call(side.response, "weighted")
    if weighted is not None:
        if len(weighted.arguments) != 2 or weighted.keywords or side.weights:
            raise ValueError(f"{side.response} must be like weighted(y, w), with one response and its weights")
        response, weights = weighted.arguments
        return _unwrapped(side._replace(response=_as_factor(response), weights=weights))
    return side


def _as_factor(code: str) -> str:
    """Return Python code as a formula must spell it, since outside a call its operators would be the formula's."""
    function, _, _ = code.partition("(")
    is_one_call = function.replace(".", "").isidentifier() and parse_call(code, re.escape(function)) is not None
    return code if is_one_call or re.fullmatch(COLUMN_NAME, code) else f"I({code})"
