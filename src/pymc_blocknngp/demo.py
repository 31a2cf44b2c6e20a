"""Fit part of the elevation model that Matplotlib ships, and map the rest: `python -m pymc_blocknngp.demo`."""

import argparse

import arviz as az
import numpy as np
import pymc as pm
from matplotlib import cbook
from matplotlib.figure import Figure

import pymc_blocknngp as bn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=5000, help="how many cells to fit")
    parser.add_argument("--output", default="blocknngp_demo.png", help="where to save the map")
    options = parser.parse_args()
    elevation = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    sites, height = np.indices(elevation.shape).reshape(2, -1).T * [0.0926, 0.0745], elevation.ravel()
    fitted = np.random.default_rng(0).permutation(len(sites)) < options.cells
    with pm.Model():
        mean = pm.Normal("mean", 500, 200)
        cov = pm.HalfNormal("sd", 200) ** 2 * pm.gp.cov.Matern32(2, ls=pm.LogNormal("lengthscale", 0, 1))
        graph, nugget = bn.multiscale_graph(sites[fitted]), pm.HalfNormal("noise", 20) ** 2
        bn.BlockNNGP("height", mu=mean, cov_func=cov, graph=graph, nugget=nugget, observed=height[fitted])
        idata = pm.sample(300, tune=300, chains=2, cores=2, nuts_sampler="nutpie", random_seed=0)
        result = bn.predict(idata, sites, mu=mean, pred_noise=True).to_dataframe()
    print(az.summary(idata))
    held, truth = result[~fitted], height[~fitted]
    print(f"Hold-out RMSE {np.sqrt(np.mean((held['mean'] - truth) ** 2)):.1f} m")
    print(f"95% intervals cover {np.mean((held['lower'] <= truth) & (truth <= held['upper'])):.1%}")
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), ("mean", "sd"), strict=True):
        figure.colorbar(ax.imshow(result[name].to_numpy().reshape(elevation.shape)), label=f"{name} (m)")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
