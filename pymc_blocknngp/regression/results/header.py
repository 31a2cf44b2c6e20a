"""How a saved fit's header describes the regression: writing that, and checking and reading it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_blocknngp.inference.engines.approximation import check_approximation
from pymc_blocknngp.inference.marginal.choice import check_backend
from pymc_blocknngp.regression.datasets.columns import ColumnTypes
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import Declaration, Formulas, prefix_of
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.families.catalogue import FAMILIES, family_with_link, has_default_link
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.results.schema import require
from pymc_blocknngp.regression.terms.field import Field, check_sharing, fields_of_response

Header = dict[str, Any]  # as JSON holds it; schema.py has its layout
_FIELD_OPTIONS = ("cov", "by", "time", "dynamics", "anisotropic", "factors", "shared", "responses")
_KINDS_OF_TIME = {"number", "naive", "aware"}
_MOST_INDEX_LEVELS = 64


def _stored_family(family: Family) -> str:
    """Return a name such as "poisson", or "poisson/softplus". A release without that link then refuses the file."""
    return family.name if has_default_link(family) else f"{family.name}/{family.link_name}"


def stored_roles(data: Dataset) -> Header:
    """Return the formulas, the family, and what each column is for and held."""
    declaration = data.declaration
    roles = declaration.roles
    types = data.encoder.types
    time = declaration.fields[""].time if "" in declaration.fields else None
    return {
        "formula": declaration.formulas.text,
        "family": _stored_family(declaration.family),
        "sites": roles.sites,
        "lonlat": roles.lonlat,
        "crs": roles.crs,
        "time": time,
        "time_kind": None if time is None else types.times[time],
        "offset": roles.offset,
        "trials": roles.trials,
        "noise_sd": roles.noise_sd,
        "groups": list(roles.groups),
        "kinds": dict(types.kinds) if types.known else None,
        "factors": list(types.factors) if types.known else None,
        "others": declaration.formulas.others,
        "times": dict(types.times),
        "multipliers": declaration.multiplier_columns,
        "copies": declaration.copy_columns,
    }


def stored_fields(fields: Mapping[str, Field]) -> Header:
    """Return each field's options. Its graph is stored apart, as arrays."""
    return {name: {option: getattr(field, option) for option in _FIELD_OPTIONS} for name, field in fields.items()}


def responses_in(header: Header) -> dict[str, Header]:
    """Return the part of a header that describes each response, by name. The only one has the name ""."""
    return header.get("responses", {"": header})


def fields_in_header(header: Header) -> dict[str, Field]:
    """Return the fields that the user named."""
    fields = {}
    for name, options in header["fields"].items():
        fields[name] = Field(
            **{option: options[option] for option in _FIELD_OPTIONS if options.get(option) is not None}
        )
    return fields


def column_types_in(header: Header) -> ColumnTypes:
    """Return what the header says that the user's columns held."""
    roles = header["roles"]
    kinds = roles.get("kinds")
    return ColumnTypes(kinds or {}, roles.get("factors") or [], roles["times"], known=kinds is not None)


def declaration_in(header: Header, response: str) -> Declaration:
    """Return what the header declares of one response. Its formulas must have passed `check_safe`."""
    stored = responses_in(header)[response]["roles"]
    name, _, link = stored["family"].partition("/")
    family = family_with_link(name, link or None)
    formulas = Formulas.stored(stored["formula"], stored["others"], family)
    fields = fields_of_response(fields_in_header(header), response)
    role_names = ("sites", "lonlat", "crs", "offset", "trials", "noise_sd", "groups")
    roles = Roles(**{name: stored[name] for name in role_names})
    return Declaration(formulas, family, fields, roles, prefix_of(response))


def check_header(header: Header) -> None:
    """Refuse unknown names, repeats, excessive counts, and priors whose arguments are not numbers.

    They could otherwise multiply the work of reading, or fail only when the fit is used.
    """
    responses = responses_in(header)
    require(responses and header.get("chosen") in (None, *responses), "its responses do not match its header")
    require(len(header["fields"]) <= len(header["graphs"]), "its graphs do not match its fields")
    fields = fields_in_header(header)
    check_sharing(fields, list(responses) if "responses" in header else None)
    for name, response in responses.items():
        roles = response["roles"]
        _check_roles(roles, set(response["columns"]))
        require(0 < len(response["index"]) <= _MOST_INDEX_LEVELS, "its index has too many levels, or none")
        for field in fields_of_response(fields, name).values():
            is_known = field.time in (None, *roles["times"]) and field.by in (None, *roles["multipliers"])
            require(is_known and roles["sites"], "its fields name unknown columns")
    check_approximation(header["approximation"])
    check_backend(header["backend"])
    require(all(len(set(names)) == len(names) for names in header["objects"].values()), "it repeats a variable")
    for name, (_, arguments) in header["priors"].items():
        are_numbers = all(_is_numbers(value) for value in arguments.values())
        require(are_numbers, f"the prior of '{name}' has arguments that are not numbers")


def _check_roles(roles: Header, columns: set[str]) -> None:
    """Refuse roles that name unknown columns or kinds, or that repeat a column."""
    for role in ("sites", "groups", "multipliers", "times", "kinds"):
        require(set(roles.get(role) or ()) <= columns, "its roles name unknown columns")
    require(roles["family"].partition("/")[0] in FAMILIES, "its family is unknown")
    require(len(set(roles["groups"])) == len(roles["groups"]), "it repeats a group")
    require(len(set(roles["sites"])) == len(roles["sites"]), "it repeats a coordinate")
    require(len(roles["sites"]) == 2 or not (roles["lonlat"] or roles["crs"]), "it has a CRS, but not two coordinates")
    require(len(roles["others"]) <= 2, "it has too many formulas")
    kinds_of_time = {kind for name, kind in roles["times"].items() if name not in roles["copies"]}
    if roles["time"] is not None:
        kinds_of_time.add(roles["time_kind"])
    require(kinds_of_time <= _KINDS_OF_TIME, "its kind of time is unknown")
    require(set(roles["times"].values()) <= {*_KINDS_OF_TIME, "label"}, "its kind of time is unknown")


def _is_numbers(value: object) -> bool:
    """Return whether a value from JSON is a number, or a list of them, that a float can hold. NaN is not."""
    entries = value if isinstance(value, list) else [value]
    are_numbers = all(type(entry) is float or (type(entry) is int and abs(entry) < 2**63) for entry in entries)
    return are_numbers and not np.isnan(np.array(entries)).any()
