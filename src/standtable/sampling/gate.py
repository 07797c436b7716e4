"""The gate: whether the chains agree, and are long enough, on every parameter."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.study.model_keys import Mcmc, Model

_BATCH_VALUES = 2_000_000


def gated_draws(posterior: xr.Dataset) -> xr.DataArray:
    """(chain, draw, parameter), on the gate's scale: β, log variances, correlations and log φ."""
    names, columns = zip(*_elements(posterior), strict=True)
    draws = xr.DataArray(
        np.array(columns), {"parameter": list(names)}, ("parameter", "chain", "draw")
    )
    return draws.transpose("chain", "draw", "parameter")


def _elements(posterior: xr.Dataset) -> Iterator[tuple[str, NDArray]]:
    factors = Model.model_validate_json(posterior.attrs["model"]).factors
    for name in ("beta_0", "beta", "sigma_eta", "gamma", "phi", "dispersion", "plot_effect_cv"):
        if name not in posterior:
            continue
        variable = posterior[name]
        labels, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
        if name == "phi" and factors:
            values = np.sort(values, axis=-1)  # Factors have no order of their own.
        for index in np.ndindex(values.shape[2:]):
            column = values[(..., *index)]
            if not column.any():  # A covariate that this group does not have.
                continue
            if name in ("sigma_eta", "gamma") and index[-2] != index[-1]:
                if index[-2] > index[-1]:
                    continue
                # One factor makes every correlation ±1, so there the covariance is read.
                if name == "sigma_eta" or factors != 1:
                    first, second = (values[(..., *index[:-2], i, i)] for i in index[-2:])
                    column = column / np.sqrt(first * second)
            elif not name.startswith("beta"):
                column = np.log(column)
            place = ", ".join(str(label[i]) for label, i in zip(labels, index, strict=True))
            yield f"{name}[{place}]", column


def gelman_rubin(draws: NDArray) -> NDArray[np.float64]:
    """√(V̂/W) of Gelman and Rubin (1992), for draws (..., chain, draw)."""
    chains, length = draws.shape[-2:]
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    between = draws.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt(((length - 1) / length * within + (1 + 1 / chains) * between) / within)


def diagnose(posterior: xr.Dataset) -> pd.DataFrame:
    """The rows of `diagnostics.csv`."""
    from arviz_stats.base import array_stats  # Slow to import, and the report needs none of it.

    elements = _elements(posterior)
    size = max(1, _BATCH_VALUES // (posterior.sizes["chain"] * posterior.sizes["draw"]))
    tables = []
    while batch := list(itertools.islice(elements, size)):
        draws = np.array([column for _, column in batch], float)
        with np.errstate(invalid="ignore", divide="ignore"):  # A chain that never moved.
            columns = {
                "parameter": [name for name, _ in batch],
                "gelman_rubin": gelman_rubin(draws),
                "r_hat": array_stats.rhat(draws, method="rank"),
                "ess_bulk": array_stats.ess(draws, method="bulk"),
                "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def failing(diagnostics: pd.DataFrame, mcmc: Mcmc) -> pd.DataFrame:
    """The rows that miss a limit, or could not be worked out, the worst first."""
    passing = (
        (diagnostics["gelman_rubin"] <= mcmc.max_gelman_rubin)
        & (diagnostics["r_hat"] <= mcmc.max_r_hat)
        & (diagnostics["ess_bulk"] >= mcmc.min_ess)
    )
    return diagnostics[~passing].sort_values("ess_bulk", na_position="first")


def explain_failure(name: str, diagnostics: pd.DataFrame, mcmc: Mcmc, length: int) -> str:
    short = failing(diagnostics, mcmc)
    worst = "".join(
        f"\n  {row.parameter}: Gelman–Rubin {row.gelman_rubin:.2f}, R-hat {row.r_hat:.2f}, "
        f"effective size {row.ess_bulk:.0f}"
        for row in short.head(3).itertuples()
    )
    return (
        f"Model {name} did not converge in {length:,} draws a chain: {len(short)} of "
        f"{len(diagnostics)} parameters miss the gate (Gelman–Rubin at most "
        f"{mcmc.max_gelman_rubin:g}, R-hat at most {mcmc.max_r_hat:g}, effective size at least "
        f"{mcmc.min_ess:g}). The worst:{worst}\n"
        "Raise mcmc.max_draws, and the chains carry on from where they are. Or simplify the model: "
        "fewer or wider classes, fewer groups, or a narrower priors.range_m."
    )
