"""The gate: whether the chains agree, and are long enough, on every parameter."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standtable.study.model_keys import Mcmc

_BATCH_VALUES = 2_000_000
# A small effective size is a rough estimate, and one that is this far short is no accident.
_HOPELESS_SHORTFALL = 3


def gelman_rubin(draws: NDArray) -> NDArray[np.float64]:
    """√(V̂/W) of Gelman and Rubin (1992), for draws (..., chain, draw)."""
    chains, length = draws.shape[-2:]
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    between = draws.mean(axis=-1).var(axis=-1, ddof=1)
    return np.sqrt(((length - 1) / length * within + (1 + 1 / chains) * between) / within)


def diagnose(entries: Iterable[tuple[str, NDArray]]) -> pd.DataFrame:
    """The rows of `diagnostics.csv`, from each parameter's name and its draws (chain, draw)."""
    from arviz_stats.base import array_stats  # Slow to import, and the report needs none of it.

    entries, tables = iter(entries), []
    for first in entries:
        batch = [first, *itertools.islice(entries, _BATCH_VALUES // first[1].size)]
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


def has_stalled(entries: Iterable[tuple[str, NDArray]], now: pd.DataFrame, mcmc: Mcmc) -> bool:
    """Whether doubling is of no use, given the parameters' draws and their diagnostics `now`.

    That is so if one's effective size has not doubled while the chains grew fourfold, and would
    stay far under the limit even if it grew in step with them from here to their longest.
    """
    sizes = now.set_index("parameter")["ess_bulk"].fillna(0)
    for name, draws in entries:
        length = draws.shape[1]
        at_best = sizes[name] * mcmc.lengths[-1] / length
        if length >= 4 * mcmc.lengths[0] and _HOPELESS_SHORTFALL * at_best < mcmc.min_ess:
            earlier = diagnose([(name, draws[:, : length // 4])])["ess_bulk"].fillna(0).item()
            if sizes[name] <= 2 * earlier:
                return True
    return False


def explain_failure(
    name: str, diagnostics: pd.DataFrame, mcmc: Mcmc, length: int, stalled: bool, advice: str
) -> str:
    short = failing(diagnostics, mcmc)
    worst = "".join(
        f"\n  {row.parameter}: Gelman–Rubin {row.gelman_rubin:.2f}, R-hat {row.r_hat:.2f}, "
        f"effective size {row.ess_bulk:.0f}"
        for row in short.head(3).itertuples()
    )
    remedy = f"Raise mcmc.max_draws, and the chains carry on from where they are. {advice}"
    if stalled:
        remedy = (
            "The effective size does not grow as the chains double, so more draws are unlikely to "
            f"be enough. {advice} So may a longer mcmc.warmup. To carry on all the same, raise "
            "mcmc.max_draws."
        )
    return (
        f"Model {name} did not converge in {length:,} draws a chain: {len(short)} of "
        f"{len(diagnostics)} parameters miss the gate (Gelman–Rubin at most "
        f"{mcmc.max_gelman_rubin:g}, R-hat at most {mcmc.max_r_hat:g}, effective size at least "
        f"{mcmc.min_ess:g}). The worst:{worst}\n{remedy}"
    )
