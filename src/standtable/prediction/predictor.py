"""The one way from a fit to its predictor, which cells, stands and plots all take."""

import xarray as xr

from standtable.kernels.memory import keep_freed_memory
from standtable.models.fit import Fit
from standtable.models.predictor import Predictor
from standtable.prediction.added_values import WithAddedValues, added_values, as_fitted


def predictor_of(
    fit: Fit, seed: int, year: float | None = None, since: float | None = None
) -> Predictor:
    """A fit to visits predicts for the `mapped_year`.

    With `since`, the draws pair with those of the predictor for that earlier year.
    """
    keep_freed_memory()
    if added_values(fit.design):
        fitted = predictor_of(as_fitted(fit), seed, year, since)
        return WithAddedValues(fitted, fit.design)
    return fit.form.predictor(fit, seed, mapped_year(fit.design, year), since)


def mapped_year(design: xr.Dataset, year: float | None) -> float | None:
    """`year`, or else the flight's, or else the last visit's. None without visits."""
    if "year" not in design:
        return None
    return float(year or design.attrs.get("flight_year") or design["year"].values.max())
