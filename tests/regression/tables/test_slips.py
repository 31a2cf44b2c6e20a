"""Units that must not matter, and tables that do not mean what they seem to."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_blocknngp as bn
from pymc_blocknngp.regression.results import netcdf
from tests.cases import fit, predict


@pytest.mark.parametrize(("family", "name"), [("student_t", "sigma"), ("gaussian", "nugget")])
def test_a_dispersions_offset_may_be_in_any_unit(survey, family, name):
    def coefficient(unit):
        table = survey.assign(known=unit * np.exp(survey.e))
        result = fit(["y ~ x", f"{name} ~ offset(log(known))"], table, family=family, fields={})
        return result.summary()["mean"][f"{name}_beta[Intercept]"] + np.log(unit)

    assert coefficient(1e-15) == pytest.approx(coefficient(1), abs=0.01)


@pytest.fixture(scope="module")
def visits(survey):
    return survey.assign(visit=np.arange(120) % 4, y=survey.y + np.cos(5 * survey.n + 2 * (np.arange(120) % 4)))


def ar1_fit(visits, step):
    return fit("y ~ x", visits.assign(t=step * visits.visit), fields={"f": bn.Field(time="t", dynamics="ar1")})


@pytest.mark.parametrize("step", [1e-4, 8.64e13], ids=["years", "nanoseconds"])
@pytest.mark.slow
def test_ar1_gives_the_same_fit_in_any_unit_of_time(visits, step):
    usual, other = ar1_fit(visits, 1), ar1_fit(visits, step)
    np.testing.assert_allclose(other.summary().loc["f_step_rho"], usual.summary().loc["f_rho"], atol=0.02)
    assert "f_rho" in other.summary().index
    expected = predict(usual, visits[:5].assign(t=4))
    np.testing.assert_allclose(predict(other, visits[:5].assign(t=4 * step)), expected, atol=0.03)


def test_a_fold_may_leave_one_time(visits):
    found = ar1_fit(visits[visits.visit < 2], 1).cross_validate("t", random_seed=0, progressbar=False)
    assert np.isfinite(found["log_density"]).all()


def test_dates_name_levels_and_an_older_file_is_brought_into_line(visits, tmp_path):
    table = visits.assign(day=pd.Timestamp("1970-01-02") + pd.to_timedelta(visits.visit, "h"))
    result = fit("y ~ C(day) + (0 + x | day)", table, fields={"f": bn.Field(time="day", dynamics="ar1")}, draws=20)
    assert result.summary().index[1] == "beta[C(day)[T.1970-01-02 01:00:00]]"
    assert result.idata.posterior["x|day_level"][0] == "1970-01-02"

    result.save(tmp_path / "fit.nc")
    header, groups = netcdf.read_file(tmp_path / "fit.nc")
    as_days = ["Intercept", *(f"C(day)[T.{1 + hours / 24}]" for hours in (1, 2, 3))]
    groups["posterior"] = groups["posterior"].drop_vars("f_step_rho").assign_coords(coef=as_days)
    netcdf.write_file(tmp_path / "fit.nc", header, groups)
    pd.testing.assert_frame_equal(bn.load(tmp_path / "fit.nc").summary(), result.summary())


def test_a_point_pattern_among_quadrature_nodes_gets_a_warning(survey):
    table = survey.assign(y=np.arange(120) % 2, log_area=np.where(np.arange(120) % 2, -16, -4))
    with pytest.raises(UserWarning, match="point pattern"), warnings.catch_warnings(action="error"):
        fit("y ~ 1", table, family="poisson", offset="log_area")


def test_classes_and_detection_limits_are_not_taken_for_numbers(survey):
    with pytest.warns(UserWarning, match="ordered categorical"):
        fit("y ~ x", survey.assign(y=pd.qcut(survey.y, 4, labels=[0, 1, 3, 9])), fields={})
    with pytest.raises(ValueError, match='family="ordinal"'):
        fit("y ~ x", survey.assign(y=pd.qcut(survey.y, 3, labels=["low", "fair", "high"])))
    for text in (">200", "< 0,5", "BDL"):
        with pytest.raises(ValueError, match="censored"):
            fit("y ~ x", survey.assign(y=np.where(survey.y > 0, survey.y.astype(str), text)))


def test_a_hurdle_with_equal_positive_values_is_refused_for_them(survey):
    with pytest.raises(ValueError, match="all the positive values of the response 'y' are 2,"):
        fit("y ~ 1", survey.assign(y=2.0 * (survey.x > 1)), family="hurdle_lognormal")
