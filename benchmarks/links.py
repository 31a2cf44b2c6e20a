"""Two real surveys under the log and softplus links, with and without calibration; and pcod's centre of gravity."""

import warnings

import numpy as np

from benchmarks.harness import QUIET, isolated, report, timed
from benchmarks.spacetime import SURVEYS, survey_tables, two_fields

MODELS = [("yelloweye", "log"), ("yelloweye", "softplus"), ("pcod", "log"), ("pcod", "softplus")]
SDMTMB_CENTRES = [5748, 5727, 5758, 5734, 5726, 5744, 5740, 5749, 5754]


def fitted(name, link, hauls):
    import pymc_blocknngp as bn

    formula, family = SURVEYS[name]
    return bn.fit(formula, hauls, sites=["X", "Y"], family=family, link=link, fields=two_fields(), **QUIET)


def centres(fit, hauls, cells):
    found = fit.aggregate(cells, by="year", of="Y", calibrate=True, **QUIET)
    of_catches = (hauls.Y * hauls.density).groupby(hauls.year).sum() / hauls.groupby("year").density.sum()
    return [
        {"year": str(year), "here": f"{row['mean']:.0f} ± {row['sd']:.0f}", "sdmTMB": theirs, "catches": round(own)}
        for (year, row), theirs, own in zip(found.iterrows(), SDMTMB_CENTRES, of_catches, strict=True)
    ]


def survey(name, link):
    warnings.simplefilter("ignore")
    hauls, cells = survey_tables(name)
    catches = hauls[SURVEYS[name][0].split()[0]]
    plain = (catches / hauls.get("hook_count", 1)).groupby(hauls.year).mean() * len(cells) / hauls.year.nunique()
    fitting, fit = timed(lambda: fitted(name, link, hauls))
    adding, index = timed(lambda: fit.aggregate(cells, by="year", **QUIET))
    calibrating, calibrated = timed(lambda: fit.aggregate(cells, by="year", calibrate=True, **QUIET))

    row = {
        "survey": name,
        "link": link,
        "fit, index, calibrated (s)": f"{fitting:.0f}, {adding:.0f}, {calibrating:.0f}",
        "leave-one-out total over observed": fit._record(False).ratio(),
        "index over plain mean": (index["mean"] / plain).mean(),
        "calibrated": (calibrated["mean"] / plain).mean(),
    }
    is_held = np.arange(len(hauls)) % 5 == 4
    expected = fitted(name, link, hauls[~is_held]).predict(hauls[is_held], progressbar=False)["mean"]
    row["hold-out RMSE"] = float(np.sqrt(np.mean((catches[is_held] - expected) ** 2)))
    return row, centres(fit, hauls, cells) if (name, link) == ("pcod", "softplus") else []


def main():
    rows, centre_tables = zip(*(isolated(survey, *model) for model in MODELS), strict=True)
    report("Two surveys under each link", rows)
    report("pcod's centre of gravity in Y (km)", [row for table in centre_tables for row in table])


if __name__ == "__main__":
    main()
