"""The model as the kernels take it.

Sizes are the paper's: q groups, m classes, n plots, p covariates; and r fields a class, which is q,
or `factors`, or 0 without a spatial part. `counts` is y, `beta` is β with β_i0 first, `loadings`
is A, `decay` is φ, and `fields` are the unit processes v, so that u_j = A_j v_j.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.dynamic.process import Process

RANDOM_WALK, INDEPENDENT, FLAT = range(3)
INVERSE_WISHART, LOG_NORMAL, FREE = range(3)


class Data(NamedTuple):
    counts: NDArray[np.float64]  # (q, m, n)
    exposure: NDArray[np.float64]  # (q, m, n), in hectares
    x: NDArray[np.float64]  # (q, p, n): a group's own covariates first, then rows of zeros
    reference_area: float  # a₀
    patches: NDArray[np.float64]  # (n): each plot's area over a₀


class BetaPrior(NamedTuple):
    kind: int
    widths: NDArray[np.int64]  # (q): how many covariates each group has
    block: NDArray[np.int64]  # (q, m): which Σ_η each increment has
    block_widths: NDArray[np.int64]
    intercept_mean: float
    first_variance: float
    extra_df: float
    scale: float


class LoadingPrior(NamedTuple):
    kind: int
    extra_df: float
    scale: float
    log_median: float
    log_sd: float
    sd: float


class ModelArrays(NamedTuple):
    data: Data
    beta_prior: BetaPrior
    loading_prior: LoadingPrior
    process: Process
    fields_per_class: int
    plot_effect_scale: float  # 0 without a plot effect
    dispersion_log_median: float
    dispersion_log_sd: float  # 0 for the Poisson


class Parameters(NamedTuple):
    """One point of the posterior, with Σ_η integrated out."""

    beta: NDArray[np.float64]  # (q, m + 1, p)
    loadings: NDArray[np.float64]  # (m, q, r)
    decay: NDArray[np.float64]  # (m·r), class by class
    fields: NDArray[np.float64]  # (m·r, n)
    plot_effect_cv: NDArray[np.float64]  # (q), or empty
    plot_effect: NDArray[np.float64]  # (q, n), or (0, n)
    dispersion: NDArray[np.float64]  # (q): infinite for the Poisson
