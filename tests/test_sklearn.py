"""The estimators against scikit-learn's own checks, and against `fit`."""

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sklearn")

from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

from pymc_blocknngp.sklearn import SpatialClassifier, SpatialRegressor
from tests.cases import fit, predict

OPTIONS = {"draws": 100, "random_state": 0}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' tiny random tables have no spatial pattern to find
@parametrize_with_checks([SpatialRegressor(draws=10), SpatialClassifier(draws=10)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_regressor_is_fit_on_the_other_columns(survey):
    X = survey[["x", "soil", "e", "n"]]
    regressor = SpatialRegressor(["e", "n"], **OPTIONS).fit(X[:100], survey.y[:100])
    mean, sd = regressor.predict(X[100:], return_std=True)
    expected = predict(fit("y ~ x + soil", survey[:100]), survey[100:])
    np.testing.assert_array_less(np.abs(mean - expected["mean"]), 0.1 * expected.sd)
    np.testing.assert_allclose(sd, expected.sd, rtol=0.05)
    assert "beta[soil[T.b]]" in regressor.fit_.summary().index
    with pytest.raises(ValueError, match="feature names should match"):
        regressor.predict(X[["e", "n", "x", "soil"]])


def test_a_classifier_takes_labels_and_a_formula(survey):
    X = survey[["e", "n", "x"]].to_numpy()
    labels = np.where(survey.y > 1, "rich", "poor")
    classifier = SpatialClassifier(formula="I(2 * x2)", **OPTIONS).fit(X, labels)
    expected = predict(fit("I(y > 1) ~ x", survey, family="bernoulli"), survey, scale="mean")["mean"]
    assert list(classifier.classes_) == ["poor", "rich"]
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], expected, atol=0.04)
    is_clear = np.abs(expected - 0.5) > 0.04
    np.testing.assert_array_equal(classifier.predict(X)[is_clear], np.where(expected > 0.5, "rich", "poor")[is_clear])


@pytest.mark.slow
def test_ordered_classes_keep_their_numbers(survey):
    scores = 10 * np.digitize(survey.y, [0, 2])
    classifier = SpatialClassifier(family="ordinal", **OPTIONS).fit(survey[["e", "n", "x"]], scores)
    assert classifier.predict_proba(survey[["e", "n", "x"]]).shape == (120, 3)
    assert classifier.score(survey[["e", "n", "x"]], scores) > 0.8


@pytest.mark.slow
def test_pipelines_and_searches_run_in_two_processes(survey):
    X = survey[["e", "n", "x", "soil"]]
    encoder = make_column_transformer(("passthrough", ["e", "n", "x"]), (OneHotEncoder(sparse_output=False), ["soil"]))
    pipeline = make_pipeline(encoder, SpatialRegressor(**OPTIONS))
    scores = cross_val_score(pipeline, X, survey.y, cv=2, n_jobs=2, error_score="raise")
    np.testing.assert_allclose(scores, cross_val_score(pipeline, X, survey.y, cv=2), rtol=1e-6)
    assert scores.min() > 0.85
    grid = {"spatialregressor__formula": ["1", None]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, survey.y)
    assert search.best_params_ == {"spatialregressor__formula": None}


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (SpatialRegressor(["lon", "lat"]), ValueError, "sites has 'lon'"),
        (SpatialRegressor([0, 7]), ValueError, "sites has 7"),
        (SpatialRegressor("e"), TypeError, "sites must be a list"),
        (SpatialRegressor(formula="y ~ x"), ValueError, "only the right side"),
        (SpatialClassifier(family="poisson"), ValueError, "family must be"),
        (SpatialClassifier(), ValueError, "Only binary"),
        (SpatialClassifier(family="ordinal"), ValueError, "classes that are numbers"),
    ],
)
def test_bad_input_names_its_cause(estimator, error, message, survey):
    y = survey.soil if isinstance(estimator, SpatialClassifier) else survey.y
    with pytest.raises(error, match=message):
        estimator.fit(pd.DataFrame(survey[["e", "n", "x"]]), y)
