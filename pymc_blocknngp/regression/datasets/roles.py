"""The columns that the arguments of `fit` name."""

from collections.abc import Sequence
from typing import NamedTuple


class Roles(NamedTuple):
    """`sites` are coordinates in the system `crs`, if that is known. The rest are as in `fit`.

    A geographic CRS's points are kept with their `angles_in_degrees`, or else in that system's own unit.
    """

    sites: list[str]
    lonlat: bool = False
    crs: str | None = None
    offset: str | None = None
    trials: str | None = None
    noise_sd: str | None = None
    groups: Sequence[str] = ()
    angles_in_degrees: bool = True
