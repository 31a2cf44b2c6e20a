"""The terms of a linear predictor: fixed effects, smooths, groupings and fields."""
