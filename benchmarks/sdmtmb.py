"""Two real surveys from table to yearly index, beside figures from a separate run of sdmTMB 1.0.0."""

from typing import NamedTuple

import numpy as np

from benchmarks.harness import ONE_THREAD, QUIET, isolated, peak_gb, real_data, sized, thinned, timed
from benchmarks.simulations import lasting_and_yearly

FORMULAS = {
    "pcod": "density ~ 0 + C(year) + s(depth)",
    "yelloweye": "catch_count ~ 0 + C(year) + s(depth) + offset(log(hook_count))",
}


class PeerRun(NamedTuple):
    """sdmTMB's seconds for the fit, the prediction and the index together, and its other results."""

    seconds: int
    peak_gb: float
    rmse: float
    yearly_index: np.ndarray


PEER_RUNS = {
    ("pcod", "tweedie"): PeerRun(41, 2.6, 217, 1e3 * np.array([240, 397, 398, 91, 172, 325, 326, 345, 169])),
    ("pcod", "hurdle_gamma"): PeerRun(105, 8.4, 84, 1e3 * np.array([220, 328, 303, 91, 149, 284, 266, 281, 156])),
    ("yelloweye", "negative_binomial"): PeerRun(24, 1.4, 21.5, np.array([145, 108, 148, 73, 69, 107, 83, 100])),
}
PEER_CENTRES = [5748, 5727, 5758, 5734, 5726, 5744, 5740, 5749, 5754]
PEER_PARAMETERS = {"power": 1.58, "phi": 12.7, "range": 16.4, "sd": 1.86}
MODELS = [
    ("pcod", "tweedie", "log"),
    ("pcod", "tweedie", "softplus"),
    ("pcod", "hurdle_gamma", "log"),
    ("yelloweye", "negative_binomial", "log"),
    ("yelloweye", "negative_binomial", "softplus"),
]


def survey_tables(survey):
    """The hauls, and the grid's cells in each year. pcod's depths are clipped to those that were fished."""
    hauls = thinned(real_data(f"{survey}.csv"), 150)
    grid = thinned(real_data(f"{survey}_grid.csv"), 20)
    if survey == "pcod":
        grid["depth"] = grid.depth.clip(*hauls.depth.quantile([0.005, 0.995]))
    else:
        grid["hook_count"] = 1.0
    return hauls, grid.merge(hauls[["year"]].drop_duplicates(), how="cross")


def fit_survey(hauls, survey, family, link):
    import pymc_blocknngp as bn

    fields = sized(lasting_and_yearly(), {})
    options = {"family": family, "link": link, "fields": fields, "draws": sized(None, 20)}
    return bn.fit(FORMULAS[survey], hauls, sites=["X", "Y"], **options, **QUIET)


def table_to_index(*model):
    """The seconds for the fit, the prediction and the index, and the peak memory."""
    import pymc_blocknngp  # noqa: F401  (importing is not timed)

    hauls, cells = survey_tables(model[0])
    fitting, fit = timed(lambda: fit_survey(hauls, *model))
    predicting, _ = timed(lambda: fit.predict(cells, scale="mean", progressbar=False))
    adding, _ = timed(lambda: fit.aggregate(cells, by="year", **QUIET))
    return [fitting, predicting, adding], peak_gb()


def speed_rows():
    isolated(table_to_index, *MODELS[0])  # warms the caches
    for survey, family, link in sized(MODELS, MODELS[:1]):
        two_cores, memory = isolated(table_to_index, survey, family, link)
        one_core, _ = isolated(table_to_index, survey, family, link, **ONE_THREAD)
        peer = PEER_RUNS[survey, family]
        yield {
            "survey": survey,
            "family": family,
            "link": link,
            "fit + predict + index (s)": " + ".join(f"{seconds:.0f}" for seconds in two_cores),
            "on one core (s)": round(sum(one_core)),
            "sdmTMB (s)": peer.seconds,
            "peak GB": memory,
            "sdmTMB's GB": peer.peak_gb,
        }


def accuracy(survey, family, link):
    hauls, cells = survey_tables(survey)
    catches = hauls[FORMULAS[survey].split()[0]]
    cells_in_a_year = len(cells) / hauls.year.nunique()
    plain_index = (catches / hauls.get("hook_count", 1)).groupby(hauls.year).mean() * cells_in_a_year
    peer = PEER_RUNS[survey, family]

    fit = fit_survey(hauls, survey, family, link)
    index = fit.aggregate(cells, by="year", **QUIET)["mean"]
    calibrated = fit.aggregate(cells, by="year", calibrate=True, **QUIET)["mean"]
    is_held = np.arange(len(hauls)) % 5 == 4
    expected = fit_survey(hauls[~is_held], survey, family, link).predict(hauls[is_held], progressbar=False)["mean"]
    return {
        "survey": survey,
        "family": family,
        "link": link,
        "leave-one-out total": fit._record(False).ratio(),
        "index": (index / plain_index).mean(),
        "calibrated": (calibrated / plain_index).mean(),
        "sdmTMB's index": (peer.yearly_index / plain_index).mean(),
        "correlation of the trends": np.corrcoef(np.log(index), np.log(peer.yearly_index))[0, 1],
        "RMSE": float(np.sqrt(np.mean((catches[is_held] - expected) ** 2))),
        "sdmTMB's RMSE": peer.rmse,
    }


def centres():
    hauls, cells = survey_tables("pcod")
    fit = fit_survey(hauls, "pcod", "tweedie", "softplus")
    ours = fit.aggregate(cells, by="year", of="Y", calibrate=True, **QUIET)
    of_catches = (hauls.Y * hauls.density).groupby(hauls.year).sum() / hauls.groupby("year").density.sum()
    return [
        {"year": str(year), "here": f"{row['mean']:.0f} ± {row['sd']:.0f}", "sdmTMB": peer, "catches": f"{plain:.0f}"}
        for (year, row), peer, plain in zip(ours.iterrows(), PEER_CENTRES, of_catches, strict=True)
    ]


def one_field():
    import pymc_blocknngp as bn

    hauls, _ = survey_tables("pcod")
    summary = bn.fit("density ~ s(depth)", hauls, sites=["X", "Y"], family="tweedie", **QUIET).summary()
    ours = {name: "{mean:.3g} ({lower:.3g} to {upper:.3g})".format(**summary.loc[name]) for name in PEER_PARAMETERS}
    return [{"": "here"} | ours, {"": "sdmTMB"} | PEER_PARAMETERS]


TABLES = {
    "From table to yearly index": speed_rows,
    "The surveys' totals": lambda: (isolated(accuracy, *model) for model in sized(MODELS, MODELS[-1:])),
    "pcod's centre of gravity": lambda: isolated(centres),
    "pcod's parameters": lambda: isolated(one_field),
}
