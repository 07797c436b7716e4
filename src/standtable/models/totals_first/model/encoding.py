"""From covariates as measured to x: numbers are standardised, and a category becomes a code."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.models.encoder import Encoder
from standtable.models.totals_first.model import canopy


def learn_encoding(covariates: xr.Dataset) -> xr.Dataset:
    """Each covariate's mean, spread and range, or its levels. A constant one is left out."""
    facts, levels = {}, list[str]()
    for name, values in covariates.items():
        if encoder := Encoder.learn(values):
            numbers = encoder.encode(values)[0]
            scale = (0.0, 1.0) if encoder.levels else (numbers.mean(), numbers.std())
            facts[name] = len(encoder.levels), *scale, encoder.low, encoder.high
            levels += encoder.levels
    columns = np.reshape(list(facts.values()), (-1, 5)).T
    names = ("levels", "mean", "sd", "min", "max")
    encoding = xr.Dataset(
        {f"covariate_{k}": ("covariate", own) for k, own in zip(names, columns, strict=True)},
        coords={"covariate": np.array(list(facts), str)},
    )
    sources = [covariates[name].attrs.get("source", name) for name in facts]
    return encoding.assign(
        covariate_source=("covariate", np.array(sources, str)),
        covariate_levels=encoding["covariate_levels"].astype(np.int64),
        level_name=("level", np.array(levels, str)),
    )


def encode(
    design: xr.Dataset, covariates: xr.Dataset, dim: str, *, hold: bool
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """x, and which places lie outside the fitted plots' range.

    A canopy gives so many covariates that one is nearly always outside its range. So it is judged
    by its heights alone.
    """
    x = np.empty((covariates.sizes[dim], design.sizes["covariate"]))
    rule = canopy.HeightRule(design)
    outside = rule.is_far(rule.log_heights(covariates, len(x)))
    sources = design["covariate_source"].to_series()
    of_canopy = sources.isin(
        sources[sources.index.isin(np.array(design.get("height_name", [])))]
    ).values
    counts, mean, sd, low, high = (
        design[f"covariate_{name}"].values for name in ("levels", "mean", "sd", "min", "max")
    )
    levels = np.split(design["level_name"].values, np.cumsum(counts))
    for column, name in enumerate(design["covariate"].values):
        encoder = Encoder(low[column], high[column], levels[column].tolist())
        values, beyond = encoder.encode(covariates[name], hold=hold)
        if not of_canopy[column]:
            outside |= beyond
        x[:, column] = (values - mean[column]) / sd[column]
    return x, outside
