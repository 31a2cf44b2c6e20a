"""Reference posteriors from NUTS, and how far one posterior is from another."""

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, sized

NUTS_TUNING = sized(1000, 20)


def sample_nuts(draws, tune=NUTS_TUNING, **options):
    """Two chains of the model in context, from nutpie."""
    import pymc as pm

    tune = min(tune, NUTS_TUNING)
    return pm.sample(sized(draws, 20), tune=tune, chains=2, cores=2, nuts_sampler="nutpie", **options, **QUIET)


def fit_by_nuts(formula, table, draws, **options):
    """A fit whose trace keeps the fields, however long it is."""
    from unittest import mock

    import pymc_blocknngp as bn
    from pymc_blocknngp.regression.modelling import sampling

    with mock.patch.multiple(sampling, STORED_FIELD=np.inf, _NUTS_TUNING=sized(sampling._NUTS_TUNING, 20)):
        return bn.fit(formula, table, method="nuts", draws=sized(draws, 20), **options, **QUIET)


def least_ess(idata, names):
    import arviz as az

    return min(float(sizes.min()) for sizes in az.ess(idata, var_names=names).data_vars.values())


def estimates(fit):
    return {name: f"{row['mean']:.4f} ± {row['sd']:.4f}" for name, row in fit.summary().iterrows()}


def _scalars(posterior, names):
    """Draws of shape (chain, draw) by name: positive parameters on the log scale, and fields at every tenth site."""
    columns = {}
    for name in names:
        draws = posterior[name].to_numpy()
        if draws.ndim == 2:
            columns[name] = np.log(draws)
            continue
        entries = draws[..., ::10] if draws.shape[-1] > 100 else draws
        columns |= {f"{name}[{number}]": entries[..., number] for number in range(entries.shape[-1])}
    return columns


def agreement(inla, nuts):
    """How far one trace is from the other, as columns of a table."""
    import xarray as xr

    names = [str(variable) for variable in inla.posterior.data_vars if variable in nuts.posterior]
    ours = _scalars(inla.posterior, names)
    exact = _scalars(nuts.posterior, names)
    shifts = pd.Series({key: abs(ours[key].mean() - draws.mean()) / draws.std() for key, draws in exact.items()})
    ratios = pd.Series({key: ours[key].std() / draws.std() for key, draws in exact.items()})
    exact_draws = xr.Dataset({key: (("chain", "draw"), draws) for key, draws in exact.items()})
    return {
        "approximation": inla.posterior.attrs["approximation"],
        "NUTS's least ESS": least_ess(exact_draws, list(exact)),
        "means differ (sds)": shifts.max(),
        "most in": shifts.idxmax(),
        "sds over NUTS's": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }
