"""Heights for the stems that were not measured, from those that were."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.study.errors import Findings, InputError
from standtable.study.wording import counted

BREAST_HEIGHT_M = 1.3
FEWEST_HEIGHTS = 10
# A species or a plot with this many heights gets half of its own departure from the whole.
_SPECIES_WEIGHT, _PLOT_WEIGHT = 5, 3
_OUTLYING_SDS = 4


def filled_heights(inventory: xr.Dataset, findings: Findings) -> Floats:
    """(stem): the measured height, or else that of the curve log(height − 1.3) = a + b / √dbh.

    Each species has its own a and b, and each plot moves a. A held-out plot informs only itself.
    """
    height = np.full(inventory.sizes["stem"], np.nan)
    height = inventory["stem_height_m"].values if "stem_height_m" in inventory else height
    if not np.isnan(height).any():
        return height
    plot = inventory.get_index("plot").get_indexer(inventory["stem_plot"].values)
    species = pd.factorize(inventory["stem_species"].values)[0]
    measured = height > BREAST_HEIGHT_M
    teaches = ~inventory["holdout"].values[plot]
    if (measured & teaches).sum() < FEWEST_HEIGHTS:
        raise InputError(
            f"equations: heights are needed, and the fitted plots have "
            f"{(measured & teaches).sum()}. A curve for the other stems needs {FEWEST_HEIGHTS}."
        )
    x = inventory["stem_dbh_cm"].values ** -0.5
    x = (x - x[measured & teaches].mean()) / max(x[measured & teaches].std(), 0.01)
    y = np.log(np.where(measured, height - BREAST_HEIGHT_M, np.nan))
    residual = y - _curves(x, y, species, plot, measured, teaches)
    # Broken tops would lower the curve for the whole stems.
    spread = 1.4826 * np.median(np.abs(residual[measured & teaches]))
    measured &= np.abs(residual) <= _OUTLYING_SDS * max(spread, 0.05)
    curve = np.exp(_curves(x, y, species, plot, measured, teaches))
    used = measured & teaches
    # The mean of a logarithm is below the logarithm of the mean.
    curve = BREAST_HEIGHT_M + curve * np.exp(y[used]).sum() / curve[used].sum()
    findings.facts.append(
        f"The equations take {counted(np.isnan(height).sum(), 'height')} from curves fitted to "
        f"{used.sum():,} measured ones, which lie {np.std((height - curve)[used]):.1f} m from them."
    )
    return np.where(np.isnan(height), curve, height)


def _curves(
    x: Floats,
    y: Floats,
    species: NDArray[np.intp],
    plot: NDArray[np.intp],
    measured: NDArray[np.bool_],
    teaches: NDArray[np.bool_],
) -> Floats:
    """One ridge regression; each plot then takes the shift that its own heights show."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    stems, kinds, plots = np.arange(len(x)), species.max() + 1, plot.max() + 1
    of_species = sparse.csr_array((np.ones(len(x)), (stems, species)))
    of_plot = sparse.csr_array((np.ones(len(x)), (stems, plot)))
    whole = np.column_stack([np.ones(len(x)), x])
    terms = sparse.hstack([whole, of_species, of_species * x[:, None], of_plot], format="csr")
    weights = np.repeat([1e-9, _SPECIES_WEIGHT, _PLOT_WEIGHT], [2, 2 * kinds, plots])
    rows = np.flatnonzero(measured & teaches)
    normal = terms[rows].T @ terms[rows] + sparse.diags_array(weights)
    fitted = spsolve(normal.tocsc(), terms[rows].T @ y[rows])
    curve = terms[:, :-plots] @ fitted[:-plots]
    sums = np.bincount(plot[measured], (y - curve)[measured], plots)
    return curve + (sums / (np.bincount(plot[measured], minlength=plots) + _PLOT_WEIGHT))[plot]
