"""The quantities that people publish for a field, such as its sd and range, from its sampled parameters and back.

All go by their short names, without that of the field.
"""

from collections.abc import Mapping

import numpy as np

from pymc_blocknngp.regression.terms.field import Field


def _lengthscales_in_range(field: Field) -> int:
    """A Matérn's practical range, √(8ν)/κ, is twice its lengthscale. A spherical covariance ends at its own."""
    return 1 if field.cov == "spherical" else 2


def published(field: Field, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return draws of the published quantities, from those of the sampled parameters."""
    quantities = {"sd": draws["variance"] ** 0.5, "range": draws["lengthscale"] * _lengthscales_in_range(field)}
    if field.cov == "flexible":
        quantities["short_sd"] = quantities["sd"] * np.sqrt(draws["short_ratio"] * draws["short_strength"])
        quantities["short_range"] = quantities["range"] * draws["short_ratio"]
    if field.anisotropic:
        anisotropy = draws["anisotropy[cos]"] + 1j * draws.get("anisotropy[sin]", 0)
        quantities["ratio"], quantities["angle"] = _ratio_and_angle(anisotropy)
    return quantities


@np.errstate(all="ignore")
def sampled(field: Field, given: Mapping[str, float], draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return draws of those sampled parameters that must change for the published ones to have the `given` values."""
    quantities = published(field, draws)
    fixed = given.keys() & quantities.keys()
    for name in fixed:
        if given[name] < 0 and name != "angle":
            raise ValueError(f"parameters= makes a field's {name} negative")
        quantities[name] = np.full(len(draws["variance"]), given[name])
    parameters = {}
    if "sd" in fixed:
        parameters["variance"] = quantities["sd"] ** 2
    if "range" in fixed:
        parameters["lengthscale"] = quantities["range"] / _lengthscales_in_range(field)
    if "short_range" in fixed:
        parameters["short_ratio"] = quantities["short_range"] / quantities["range"]
    if "short_sd" in fixed:
        short_ratio = parameters.get("short_ratio", draws["short_ratio"])
        parameters["short_strength"] = (quantities["short_sd"] / quantities["sd"]) ** 2 / short_ratio
    if fixed & {"ratio", "angle"}:
        anisotropy = np.log(quantities["ratio"]) * np.exp(2j * np.radians(quantities["angle"]))
        parameters["anisotropy[cos]"] = anisotropy.real
        if "anisotropy[sin]" in draws:
            parameters["anisotropy[sin]"] = anisotropy.imag
        elif not np.allclose(anisotropy.imag, 0):
            raise ValueError("parameters= can give a field on the whole globe only the angle 0 or 90")
    return parameters


def _ratio_and_angle(anisotropy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio eʳ of the ranges, and the longer one's angle α in degrees, from draws of r exp(2iα).

    Angles are measured from their circular mean, so an interval may pass 0° or 180°, but does not jump.
    """
    centre = np.angle(np.mean(anisotropy)) % (2 * np.pi)
    double_angles = centre + np.angle(anisotropy * np.exp(-1j * centre))
    return np.exp(np.abs(anisotropy)), np.degrees(double_angles) / 2
