"""Days as labels, and which column of the sites runs east."""

import pytest

from pymc_blocknngp.regression.datasets.georeference import east_and_north
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.tables.times import as_dates


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("naive", ["1969-12-31", "1971-01-01 06:00:00"]),
        ("aware", ["1969-12-31 00:00:00+00:00", "1971-01-01 06:00:00+00:00"]),
    ],
)
def test_days_are_spelt_as_dates(kind, expected):
    assert as_dates(["-1", "365.25"], kind) == expected


@pytest.mark.parametrize("names", [["coordX", "coordY"], ["utmx", "utmy"], ["xkm", "ykm"], ["other", "utm_north"]])
def test_the_eastward_column_is_known_by_its_name(names):
    assert east_and_north(Roles(names)) == names
    assert east_and_north(Roles(names[::-1])) == names
