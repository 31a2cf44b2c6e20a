"""`Response`: what a user says of one of several responses of `fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """One of several responses, for the dict that `fit` takes in place of a formula.

    The parameters of a response named ``a`` start with ``a_``, as in ``a_beta`` and ``a_nugget``.

    Parameters
    ----------
    formula : str or list of str
        As in `fit`.
    data : table, optional
        Its own rows. By default it takes those rows of `fit`'s table in which it is not missing.
    family, link, trials, noise_sd : str, optional
        As in `fit`. A response that names no family takes from `fit` whichever of the four it does not give.

    Examples
    --------
    >>> responses = {"zinc": Response("log(zinc) ~ dist"), "birds": Response("count ~ cover", survey, family="poisson")}
    >>> fit(responses, soil, sites=["x", "y"], fields={"common": Field(factors=1), "own": Field()})
    """

    formula: str | Sequence[str]
    data: Any = dataclasses.field(default=None, repr=False)
    _: dataclasses.KW_ONLY
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    noise_sd: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.data, str):
            raise TypeError(f"a Response's second argument is its table; write family={self.data!r} for a family")
