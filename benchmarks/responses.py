"""Several responses in one fit: co-kriging, combined surveys, communities, their cost, and a point pattern."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import QUIET, isolated, peak_gb, real_data, sized, thinned, timed, timed_with_warnings
from benchmarks.posteriors import fit_by_nuts
from tests import oracle

METALS = sized(("zinc", "lead", "copper", "cadmium"), ("zinc", "lead"))
SPLITS = sized(10, 1)
SNAPPER_CELL = 0.1  # degrees
SNAPPER_LINKS = sized(("softplus", "log"), ("log",))
BIRDS = sized(12, 2)
BIRD_FACTORS = sized((2, 4), (1,))
BIRD_NUTS_DRAWS = 1500
COMMUNITY = sized({"species": 50, "sites": 1000, "factors": 3}, {"species": 3, "sites": 50, "factors": 1})
SIZES = sized((25_000, 50_000, 100_000), (40,))


def cokriging():
    import pymc_blocknngp as bn

    meuse = thinned(real_data("meuse.csv"), 40)
    fields = {"common": bn.Field(factors=sized(2, 1))}
    options = {"sites": ["x", "y"]} | QUIET
    responses = {metal: bn.Response(f"log({metal}) ~ sqrt(dist)") for metal in METALS}
    scores = {"zinc alone": [], "with the other three metals": []}
    for split in range(SPLITS):
        is_held = np.random.default_rng(split).permutation(len(meuse)) % 2 == 0
        table = meuse.assign(zinc=meuse.zinc.mask(is_held))
        fits = [
            lambda table=table: bn.fit(responses["zinc"].formula, table.dropna(subset="zinc"), **options),
            lambda table=table: bn.fit(responses, table, fields=fields, **options)["zinc"],
        ]
        for rows, make_fit in zip(scores.values(), fits, strict=True):
            seconds, fit, warned = timed_with_warnings(make_fit)
            predicted = fit.predict(meuse[is_held], progressbar=False)
            truth = np.log(meuse.zinc[is_held])
            is_covered = (predicted.lower < truth) & (truth < predicted.upper)
            rows.append([np.mean((predicted["mean"] - truth) ** 2), is_covered.mean(), seconds, warned])
    return [cokriging_row(name, rows) for name, rows in scores.items()]


def cokriging_row(name, rows):
    squared_errors, coverages, seconds, warning_counts = np.transpose(rows)
    return {
        "model": name,
        "RMSE of log zinc": squared_errors.mean() ** 0.5,
        "95% intervals that hold (%)": 100 * coverages.mean(),
        "fit (s)": seconds.mean(),
        "warnings": int(warning_counts.sum()),
    }


def snapper_index(is_combined, link):
    """The weight per km², averaged over the cells of a grid that hold any sample, in each year."""
    import pymc_blocknngp as bn

    samples = thinned(real_data("red_snapper.csv").query(sized("Year > 0", "Year > 2012")), 150)
    samples = samples.rename(columns={"Response_variable": "y", "AreaSwept_km2": "area"})
    by_type = dict(list(samples.groupby("Data_type")))
    cells = ((samples[["Lon", "Lat"]] / SNAPPER_CELL).round() * SNAPPER_CELL).drop_duplicates()
    grid = cells.merge(samples[["Year"]].drop_duplicates(), how="cross").assign(area=1.0)
    yearly = {"time": "Year", "dynamics": "iid"}
    options = {"sites": ["Lon", "Lat"], "lonlat": True} | QUIET

    def combined():
        formula = "y ~ offset(log(area))"
        responses = {
            "weight": bn.Response(formula, by_type["Biomass_KG"], family="tweedie", link=link),
            "count": bn.Response(formula, by_type["Count"], family="poisson"),
            "encounter": bn.Response(formula, by_type["Encounter"], family="bernoulli", link="cloglog"),
        }
        fields = {"space": bn.Field(shared=True), "yearly": bn.Field(shared=True, **yearly)}
        fields = sized(fields, {"yearly": fields["yearly"]})
        return bn.fit(responses, fields=fields, shared="0 + C(Year)", **options)["weight"]

    def alone():
        fields = {"space": bn.Field(), "yearly": bn.Field(**yearly)}
        formula = "y ~ 0 + C(Year) + offset(log(area))"
        return bn.fit(formula, by_type["Biomass_KG"], family="tweedie", link=link, fields=fields, **options)

    seconds, fit, warned = timed_with_warnings(combined if is_combined else alone)
    index = fit.aggregate(grid, by="Year", how="mean", **QUIET)
    return {
        "surveys": "weights, counts and encounters" if is_combined else "weights alone",
        "link of the weights": link,
        "mean index (kg/km²)": index["mean"].mean(),
        "width of the 95% interval": (index.upper - index.lower).mean(),
        "that width over the index": ((index.upper - index.lower) / index["mean"]).mean(),
        "yearly range (km)": fit.summary().loc["yearly_range", "mean"],
        "fit (s)": seconds,
        "warnings from the fit": warned,
    }


def fit_birds(factors, by_nuts=False):
    import pymc_blocknngp as bn

    sites = thinned(real_data("hbef2015.csv").groupby("site").max(), 50)
    responses = {bird: bn.Response(f"{bird} ~ scale(elev) + I(scale(elev) ** 2)") for bird in sites.columns[-BIRDS:]}
    options = {"sites": ["X", "Y"], "family": "bernoulli", "fields": {"common": bn.Field(factors=factors)}}
    if by_nuts:
        return fit_by_nuts(responses, sites, BIRD_NUTS_DRAWS, **options)
    return bn.fit(responses, sites, **options, **QUIET)


def correlation_draws(fit):
    """Each pair's correlation from the loadings, with the shape (chain, draw, pair)."""
    loadings = fit.idata.posterior["common_loadings"].to_numpy()
    directions = loadings / np.linalg.norm(loadings, axis=-1, keepdims=True)
    first, second = np.triu_indices(loadings.shape[2], 1)
    return (directions[:, :, first] * directions[:, :, second]).sum(axis=-1)


def least_effective_size(fit):
    from pymc_blocknngp.adapters.bridge.compat import effective_sizes

    return float(effective_sizes(correlation_draws(fit)).min())


def birds(factors):
    seconds, fit, warned = timed_with_warnings(lambda: fit_birds(factors))
    row = {"factors": factors, "fit (s)": seconds, "warnings": warned, "least ESS": least_effective_size(fit)}
    if factors > 2:
        return row
    nuts_seconds, nuts = timed(lambda: fit_birds(factors, by_nuts=True))
    ours, theirs = fit.correlations(), nuts.correlations()
    ratios = ours.sd / theirs.sd
    return row | {
        "NUTS (s)": nuts_seconds,
        "NUTS's least ESS": least_effective_size(nuts),
        "largest difference (sds)": ((ours["mean"] - theirs["mean"]) / theirs.sd).abs().max(),
        "median sd over NUTS's": ratios.median(),
    }


def community(seed, species, sites, factors):
    """Presences under exponential factors with the lengthscale 0.15, whose loadings have the sd 0.8."""
    import pymc_blocknngp as bn

    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"east": rng.random(sites), "north": rng.random(sites), "x": rng.normal(size=sites)})
    root = np.linalg.cholesky(oracle.matern(table[["east", "north"]].to_numpy(), ls=0.15))
    loadings = rng.normal(0, 0.8, (species, factors))
    fixed = rng.normal(-0.5, 0.7, species) + np.outer(table.x, rng.normal(0, 0.5, species))
    eta = fixed + root @ rng.normal(size=(sites, factors)) @ loadings.T
    presences = pd.DataFrame(rng.binomial(1, special.expit(eta))).add_prefix("species")
    responses = {name: bn.Response(f"{name} ~ x") for name in presences}
    options = {"sites": ["east", "north"], "family": "bernoulli", "fields": {"common": bn.Field(factors=factors)}}
    seconds, fit, warned = timed_with_warnings(lambda: bn.fit(responses, table.join(presences), **options, **QUIET))

    directions = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    truth = (directions @ directions.T)[np.triu_indices(species, 1)]
    correlations = fit.correlations(prob=0.9)
    return {
        "90% intervals that hold (%)": 100 * ((correlations.lower < truth) & (truth < correlations.upper)).mean(),
        "RMS error": np.sqrt(np.mean((correlations["mean"] - truth) ** 2)),
        "fit (s)": seconds,
        "peak memory (GB)": peak_gb(),
        "warnings": warned,
    }


def gaussian_seconds(size, model):
    """The time of a fit, after a small one of the same kind has loaded the kernels."""
    import pymc as pm

    import pymc_blocknngp as bn

    def simulated(size):
        rng = np.random.default_rng(0)
        table = pd.DataFrame({"east": rng.random(size), "north": rng.random(size), "x": rng.normal(size=size)})
        graph = bn.multiscale_graph(table[["east", "north"]].to_numpy())
        field = bn.BlockNNGP.dist(cov_func=pm.gp.cov.Matern12(2, 0.1), graph=graph)
        first, second, third = pm.draw(field, 3, random_seed=0)
        noise = rng.normal(0, 0.4, (2, size))
        common = first if model == "one factor" else 0.8 * first + 0.6 * second
        own = 0.5 * third if model == "a factor and own fields" else 0
        return table.assign(a=1 + table.x + first + own + noise[0], b=2 - table.x + 0.7 * common + noise[1])

    def fit(table, model):
        options = {"sites": ["east", "north"]} | QUIET
        if model == "one response":
            return bn.fit("a ~ x", table, **options)
        fields = {"common": bn.Field(factors=2 if model == "two factors" else 1)}
        if model == "a factor and own fields":
            fields["own"] = bn.Field()
        return bn.fit({"a": bn.Response("a ~ x"), "b": bn.Response("b ~ x")}, table, fields=fields, **options)

    fit(simulated(min(size, 3000)), model if model == "one response" else "one factor")
    table = simulated(size)
    seconds, _ = timed(lambda: fit(table, model))
    return seconds


def gaussian_costs():
    for size in SIZES:
        one = isolated(gaussian_seconds, size, "one response")
        row = {"sites": f"{size:,}", "one response (s)": one}
        models = sized(["one factor", "two factors"], ["one factor"])
        if size == 100_000:
            models.append("a factor and own fields")
        for model in models:
            seconds = isolated(gaussian_seconds, size, model)
            row[f"two, on {model} (s; ratio)"] = f"{seconds:.1f}; {seconds / one:.1f}"
        yield row


def trees(side):
    import shapely

    import pymc_blocknngp as bn

    raster = real_data("bei_covariates.csv.gz").set_index(["y", "x"]).to_xarray()
    if side == 10:  # a cell holds one pixel of 5 m, half of each neighbour along an axis, and a quarter of each other
        for axis in ("x", "y"):
            neighbours = [raster.shift({axis: step}).fillna(raster) for step in (-1, 1)]
            raster = (raster / 2 + sum(neighbours) / 4).isel({axis: slice(None, None, 2)})
    cells = bn.count_points(real_data("bei_points.csv"), raster, domain=shapely.box(0, 0, 1000, 500))
    cells = thinned(cells, 100)
    formula = "count ~ elev + grad + offset(log(area))"
    seconds, fit, warned = timed_with_warnings(
        lambda: bn.fit(formula, cells, sites=["x", "y"], family="poisson", **QUIET)
    )
    total = fit.aggregate(cells, **QUIET).iloc[0]
    effects = fit.summary().loc[["beta[elev]", "beta[grad]"]]
    return {
        "side (m)": side,
        "cells": f"{len(cells):,}",
        "total": f"{total['mean']:,.0f} ± {total.sd:.0f}",
        "elevation": "{:.3f} ± {:.3f}".format(*effects.iloc[0, :2]),
        "slope": "{:.2f} ± {:.2f}".format(*effects.iloc[1, :2]),
        "fit (s)": seconds,
        "warnings": warned,
    }


def snapper_rows():
    for link in SNAPPER_LINKS:
        for is_combined in sized((False, True), (True,)):
            yield isolated(snapper_index, is_combined, link)


TABLES = {
    "Co-kriging on meuse": lambda: isolated(cokriging),
    "Red snapper's three surveys": snapper_rows,
    "Hubbard Brook's birds": lambda: (isolated(birds, factors) for factors in BIRD_FACTORS),
    "A simulated community": lambda: [isolated(community, 0, *COMMUNITY.values())],
    "Two Gaussian responses": gaussian_costs,
    "The trees of bei": lambda: (isolated(trees, side) for side in sized((5, 10), (10,))),
}
