"""What the canopy says of a place apart from the fitted terms: its heights, and its crowns' table.

The covariates are held to the plots' range, so by the terms alone a plantation would hold as much
as the lowest plot. Beyond that range the totals follow the canopy's heights instead. With h and H
the mean and the top height, each over the nearest that a plot has:

    basal area ∝ h^a · (the share of it in stems that reach the first class)
    diameters ∝ H^b · (H/h)^d, where the last is for a canopy that is more open than any plot's
    a value ∝ basal area · diameters^e · H^c

No plot can tell a to d, so each draw takes them from their priors, and the intervals widen with
the distance. e is the slope of log(value / basal area) on log diameter among the plots' stems.

A stand that stands out above all the plots may be of another kind, however little taller it is, as
old growth is beside a mature stand. Its basal area and its diameters take a further factor each.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import quadratic_mean_cm
from standtable.models.totals_first.model.link import TOTALS

# The means and standard deviations of a, b, c and d, and of the two factors' logarithms. The 1.5 is
# that of elastic similarity. The last is log-normal: most tall stands are of the plots' kind, and a
# few have far thicker stems.
EXPONENTS = np.array([[1.0, 1.5, 0.0, 0.2, 0.0, np.log(0.08)], [0.45, 0.4, 0.35, 0.3, 0.12, 1.25]])
# A top height begins to stand out this many of the plots' standard deviations above their mean, and
# does so wholly when its logarithm is greater by the second number.
_USUAL_SDS, _STANDS_OUT_OVER = 1.5, 0.07
# Stands whose mean stem is under the first of these shares of the least diameter have no stem to
# tally, and from the second on they have lost none.
_NONE_TALLIED, _ALL_TALLIED = 0.6, 1.4
# Above the plots b is log-normal, with this median and log standard deviation. Old trees thicken
# and hardly rise, so a little more height may mean much larger stems.
_MEDIAN_ABOVE, _LOG_SD_ABOVE = 2, 0.7
_MOST_BASAL_AREA_M2_HA, _MOST_DIAMETER_RATIO, _MOST_OPENNESS = 120, 3, 3
_LEAST_HEIGHT_M = 0.5
_FAR_RATIO = 1.15


class Canopy(NamedTuple):
    """Views of the columns of `Places.canopy`."""

    log_heights: NDArray
    """(place, 2): of the mean and the top height, from heights that are usual among the plots."""
    bare: NDArray
    """(place, 1): 1 where the canopy shows no trees."""
    sharpness: NDArray
    """(place, 1): how pointed and slim the crowns are, standardised."""
    total_offsets: NDArray
    """(place, total): the crowns' totals, on the scale of y."""
    class_offsets: NDArray
    """(place, class): what the crowns add to the composition's logits."""

    @classmethod
    def of(cls, design: xr.Dataset, columns: NDArray | None, places: int) -> "Canopy":
        """Without columns, the places are ordinary ones."""
        ends = np.cumsum([2, 1, 1, design.sizes["total"], design.sizes["dbh_class"]])
        whole = np.zeros((places, ends[-1]))
        if columns is not None:
            whole[:, : columns.shape[1]] = columns
        return cls(*np.split(whole, ends[:-1], axis=1))


def height_names(covariates: xr.Dataset) -> list[str]:
    """Of the covariates that are a canopy's mean and top height. None, if it has no top."""
    for name, values in covariates.items():
        if name == f"{(source := values.attrs.get('source'))}_p95":
            return [f"{source}_mean" if f"{source}_mean" in covariates else str(name), str(name)]
    return ["P95", "P95"] if "P95" in covariates else []


def add_heights(design: xr.Dataset, covariates: xr.Dataset) -> None:
    """The plots' range of heights, and what carries their totals beyond it."""
    if not (names := height_names(covariates)):
        return
    seen = ~design["cut"].values
    heights_m = np.maximum([covariates[name].values[seen] for name in names], _LEAST_HEIGHT_M)
    basal_area, stems = design["root_total"].values[seen, : len(TOTALS)].T ** 2
    wooded = basal_area > 0
    at_lowest = (heights_m[1].min() / heights_m[1]) ** EXPONENTS[0, 1]
    diameters_cm = quadratic_mean_cm(stems[wooded], basal_area[wooded])
    design["height_name"] = "canopy_height", np.array(names, str)
    design["height_range_m"] = ("end", "canopy_height"), [heights_m.min(1), heights_m.max(1)]
    design["diameter_exponent"] = "total", _diameter_exponents(design)
    design.attrs["lowest_diameter_cm"] = np.median(diameters_cm * at_lowest[wooded])
    design.attrs["high_basal_area_m2_ha"] = np.quantile(basal_area[wooded], 0.9)


def _diameter_exponents(design: xr.Dataset) -> list[float]:
    """e of each total. That of stems is −2."""
    log_dbh, exponents = np.log(design["stem_dbh_cm"].values), [0.0, -2.0]
    for number in design["total_value"].values[len(TOTALS) :]:
        values = design["stem_value"].values[:, number]
        has_some = values > 0
        centred = log_dbh[has_some] - log_dbh[has_some].mean()
        slope = centred @ np.log(values[has_some]) / (centred @ centred + 1e-9)
        exponents.append(float(np.clip(slope - 2, -2, 1.5)))
    return exponents


class HeightRule:
    """A design's rule for heights. Without any heights, no place lies beyond the plots."""

    def __init__(self, design: xr.Dataset) -> None:
        self._names, self._sizes = np.array(design.get("height_name", [])), design.sizes
        self._attrs, self._ends, self._usual_top = design.attrs, np.zeros((2, 2)), 0.0
        if len(self._names):
            self._ends = np.log(design["height_range_m"].values)
            self._usual_top = _usual_log_top(design)
            self._least_cm = max(float(design["dbh_min_cm"][0]), 1e-3)
            self._diameter_exponents = design["diameter_exponent"].values[:, None]
        # One very tall plot can lift the range's middle above what is usual.
        self._usual = np.minimum(self._ends.mean(axis=0), [np.inf, self._usual_top])

    def log_heights(self, covariates: xr.Dataset, places: int) -> NDArray[np.float64]:
        """As `Canopy` has them."""
        if not len(self._names):
            return np.zeros((places, 2))
        heights_m = np.column_stack([covariates[str(name)] for name in self._names])
        return np.asarray(np.log(np.maximum(heights_m, _LEAST_HEIGHT_M)) - self._usual)

    def beyond(self, log_heights: NDArray) -> NDArray[np.float64]:
        """(place, 3): log h, log H, and how far the place stands out, from 0 to 1."""
        logs = log_heights + self._usual
        stands_out = (logs[:, 1] - self._usual_top) / _STANDS_OUT_OVER
        return np.column_stack([logs - logs.clip(*self._ends), stands_out.clip(0, 1)])

    def is_far(self, log_heights: NDArray) -> NDArray[np.bool_]:
        return np.asarray(np.abs(self.beyond(log_heights)[:, :2]).max(axis=1) > np.log(_FAR_RATIO))

    def gains(self, beyond: NDArray, exponents: NDArray) -> NDArray[np.float64]:
        """(place, total, sample): what multiplies the held totals, for `exponents` (6, sample)."""
        if not beyond.any():
            return np.ones((len(beyond), self._sizes["total"], exponents.shape[1]))
        log_h, log_top, stands_out = beyond.T[:, :, None, None]
        a, b, c, d, denser, thicker = exponents
        most = max(_MOST_BASAL_AREA_M2_HA / self._attrs["high_basal_area_m2_ha"], 1)
        basal_area = np.minimum(np.exp(np.abs(a) * log_h + denser * stands_out), most)
        score = (b - EXPONENTS[0, 1]) / EXPONENTS[1, 1]
        b = np.where(log_top > 0, _MEDIAN_ABOVE * np.exp(_LOG_SD_ABOVE * score), np.abs(b))
        openness = np.clip(np.minimum(log_top, 0) - log_h, 0, np.log(_MOST_OPENNESS))
        log_diameter = b * log_top + d * openness + np.exp(thicker) * stands_out
        diameter = np.exp(np.minimum(log_diameter, np.log(_MOST_DIAMETER_RATIO)))
        at_lowest = max(self._attrs["lowest_diameter_cm"] / self._least_cm, 1)
        ramp = [_NONE_TALLIED, _ALL_TALLIED], [0, 1]
        tallied = np.interp(at_lowest * np.minimum(diameter, 1), *ramp) / np.interp(
            at_lowest, *ramp
        )
        by_size = diameter**self._diameter_exponents
        by_size[:, len(TOTALS) :] *= np.exp(c * log_top)
        return np.asarray(basal_area * tallied * by_size)


def _usual_log_top(design: xr.Dataset) -> float:
    """One plot may owe its height to one tree, so it takes two to make a height usual."""
    top = design["covariate"].values == design["height_name"].values[1]
    if not top.any():  # The plots are all of one height.
        return float(np.log(design["height_range_m"].values[1, 1]))
    x = design["x"].values[~design["cut"].values, top.argmax()]
    heights_m = x * design["covariate_sd"].values[top] + design["covariate_mean"].values[top]
    logs = np.log(np.maximum(heights_m, _LEAST_HEIGHT_M))
    return float(max(np.unique(logs)[-2:][0], logs.mean() + _USUAL_SDS * logs.std()))
