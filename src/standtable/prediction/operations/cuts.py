"""Where each cut lies, and what it takes from a sorted table."""

from collections.abc import Mapping

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from standtable.files.crs import in_metres
from standtable.files.polygons import read_polygons
from standtable.prediction.operations import BASAL_AREA, ratio
from standtable.prediction.operations.sorts import Sorts
from standtable.study.cut_keys import Cut, Take

_MARKING_STEP = 1.15  # Between the diameters at which a cut to a basal area may stop


def cut_shapes(cuts: Mapping[str, Cut], crs: str) -> NDArray[np.object_]:
    """(cut): its polygons as one."""
    shapes = (
        read_polygons(cut.path, crs, key=f"cuts.{name}.path", layer=cut.layer).geometry.values
        for name, cut in cuts.items()
    )
    return np.array([shapely.union_all(own) for own in shapes], object)


def cut_shapes_m(cuts: Mapping[str, Cut], plots: xr.Dataset) -> NDArray[np.object_]:
    """In the coordinates of a design or an inventory."""
    shapes = cut_shapes(cuts, plots.attrs["crs"])
    return in_metres(shapes, plots.attrs["metres_per_unit"])


def rules_by_key(name: str, cut: Cut) -> dict[str, Take]:
    return {f"cuts.{name}.take[{number}]": rule for number, rule in enumerate(cut.rules, 1)}


def marking_limits_cm(design: xr.Dataset) -> list[float]:
    """Limits that part the wide classes, so that the smallest or largest of one can go first."""
    lows = np.maximum(design["dbh_min_cm"].values, 1)
    highs = np.minimum(design["dbh_max_cm"].values, design["stem_dbh_cm"].values.max()).clip(lows)
    parts = np.rint(np.log(highs / lows) / np.log(_MARKING_STEP)).astype(int)
    return [
        float(limit)
        for low, high, count in zip(lows, highs, parts, strict=True)
        for limit in np.geomspace(low, high, count + 1)[1:-1]
    ]


class Marking:
    """One cut's choice of stems."""

    def __init__(self, name: str, cut: Cut, sorts: Sorts) -> None:
        rules = rules_by_key(name, cut)
        self.shares = np.select(
            [sorts.held[key] for key in rules], [float(r.share) for r in cut.rules]
        )
        """(kind, size): what may be taken."""
        self.residual_m2_ha = cut.residual_m2_ha
        self._order = slice(None, None, 1 if cut.end == "below" else -1)

    def taken(self, table: NDArray, hectares: float) -> NDArray[np.float64]:
        """The share of each sort that goes, (sample, kind, size) or the same in every draw."""
        if self.residual_m2_ha is None:
            return self.shares
        excess = table[BASAL_AREA].sum(axis=(1, 2)) - self.residual_m2_ha * hectares
        offered = (table[BASAL_AREA] * self.shares).sum(axis=1)[:, self._order]
        wanted = excess[:, None] - (np.cumsum(offered, axis=1) - offered)
        return self.shares * ratio(wanted, offered).clip(0, 1)[:, None, self._order]
