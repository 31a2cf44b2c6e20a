"""The types that the parts of a saved fit must have. Anyone can compute a checksum, so each is checked before use.

A schema is written like the value that it describes:

- a type, or a union of types, stands for any such value, and `object` for any value at all;
- `[item]` is a list of any length, and a tuple of schemas is a list of just that length;
- `{str: item}` is a mapping with any keys;
- any other dict is a record. A key that ends in "?" may be absent or null, and further keys are ignored.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import xarray as xr

# A description of a JSON value, in the notation above.
_Schema: TypeAlias = Any

_KEY_SHOWN = 50  # how many characters of a mapping's key an error quotes

_ROLES = {
    "formula": str,
    "family": str,
    "sites": [str],
    "lonlat": bool,
    "crs": str | None,
    "time": str | int | None,
    "time_kind": str | None,
    "offset": str | int | None,
    "trials": str | int | None,
    "noise_sd": str | int | None,
    "groups": [str | int],
    "kinds?": {str: str},
    "factors?": [str | int],
    "others?": [str],
    "times?": {str: str | None},
    "multipliers?": [str],
    "copies?": [str],
}
_FIELD = {
    "cov": str,
    "by?": str,
    "time?": str,
    "dynamics?": str,
    "anisotropic?": bool,
    "factors?": int,
    "shared?": bool,
    "responses?": [str],
}

_COLUMNS = {str: list | None}
_POSTERIOR = {
    "method": str,
    "latent": bool,
    "priors": {str: (str, {str: object})},
    "objects": {str: [str]},
    "attrs": {str: {str: object}},
}
_MODEL = _POSTERIOR | {
    "fields": {str: _FIELD},
    "graphs": [str],
    "backend?": str,
    "approximation?": str,
    "areas?": {str: {"column": str, "model": str, "labels": [str]}},
    "barriers?": [str],
}
_RESPONSE = {"roles": _ROLES, "columns": _COLUMNS, "sample?": _COLUMNS, "index": [(str | int | None, str, list | None)]}

# The headers. Format 2 is that of one response in format 3.
FORMAT_1 = _POSTERIOR | {"roles": _ROLES, "columns": _COLUMNS, "cov": str}
ONE_RESPONSE = _RESPONSE | _MODEL
SEVERAL_RESPONSES = _MODEL | {
    "responses": {str: _RESPONSE},
    "shared?": {"formula": str, "columns": _COLUMNS, "kinds": {str: str}, "factors": [str | int], "times?": {str: str}},
    "chosen?": str,
}


def require(holds: object, fault: str) -> None:
    """Raise a ValueError with the message `fault`, unless a condition holds."""
    if not holds:
        raise ValueError(fault)


def check_schema(value: Any, schema: _Schema, where: str) -> None:
    """Raise a ValueError that names the first part of a JSON value that does not follow its schema.

    `where` is what the message calls the value.
    """
    fault = f"{where} has the wrong type"
    if isinstance(schema, list):
        require(isinstance(value, list), fault)
        for item in value:
            check_schema(item, schema[0], where)
    elif isinstance(schema, tuple):
        require(isinstance(value, list) and len(value) == len(schema), fault)
        for item, item_schema in zip(value, schema, strict=True):
            check_schema(item, item_schema, where)
    elif isinstance(schema, dict) and str in schema:
        require(isinstance(value, dict), fault)
        for key, item in value.items():
            check_schema(item, schema[str], f"{where}'s {key[:_KEY_SHOWN]}")
    elif isinstance(schema, dict):
        require(isinstance(value, dict), fault)
        _check_record(value, schema, where)
    else:
        require(isinstance(value, schema), fault)


def _check_record(record: dict[str, Any], schema: dict[str, _Schema], where: str) -> None:
    """Check that a record has every key that is not optional, and that its values follow their schemas."""
    for key, item_schema in schema.items():
        name = key.removesuffix("?")
        is_optional = key.endswith("?")
        if is_optional and record.get(name) is None:
            continue
        require(name in record, f"{where} lacks '{name}'")
        check_schema(record[name], item_schema, f"{where}'s {name}")


def take_group(
    groups: dict[str, xr.Dataset], name: str, arrays: Mapping[str, tuple[str, tuple[int, ...]]]
) -> xr.Dataset:
    """Remove a group from a file's groups, check its arrays, and return it.

    `arrays` gives, for every array that it must have, NumPy's letters for the allowed kinds of type, and the allowed
    numbers of dims. For example, ("f", (1, 2)) is a vector or a matrix of floats.
    """
    require(name in groups, f"it lacks the group '{name}'")
    group = groups.pop(name)
    for key, (kinds, ndims) in arrays.items():
        require(key in group, f"its group '{name}' lacks '{key}'")
        is_as_expected = group[key].dtype.kind in kinds and group[key].ndim in ndims
        require(is_as_expected, f"'{key}' in its group '{name}' has the wrong type or shape")
    return group
