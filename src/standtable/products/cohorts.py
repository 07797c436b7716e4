"""Turning a stand table into records of one species and one diameter, for growth models."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.files.crs import is_local, transform
from standtable.inventory.stem_sizes import FEWEST_STEMS, midpoints_cm, stem_basal_area_m2
from standtable.prediction.stands.areas import STAND, WHOLE
from standtable.products.export_codes import species_codes
from standtable.study.errors import InputError

_TOP_SIZES = 8
_BREAST_HEIGHT_M = 1.37
# FVS keeps 26 characters of a name, and a draw adds its number.
_NAME_LENGTH = 20


@dataclass(frozen=True)
class Exported:
    """A stand as the growth models know it."""

    position: int
    stand: str
    name: str
    covered_ha: float
    latitude: float
    longitude: float
    """Both are NaN under `crs: local`."""


class Records(NamedTuple):
    codes: NDArray
    trees_per_ha: NDArray[np.float64]
    dbh_cm: NDArray[np.float64]
    height_m: NDArray[np.float64]
    """NaN where the study has no heights."""


def exported_stands(data: xr.Dataset, shapes: gpd.GeoSeries) -> list[Exported]:
    """The stands that have data, or the whole mapped area, under distinct plain names."""
    level = STAND if STAND in data["level"] else WHOLE
    chosen = np.flatnonzero((data["level"] == level) & (data["covered_ha"] > 0))
    labels, hectares = data["stand"].values, data["covered_ha"].values
    points = shapes.iloc[chosen].representative_point()
    places = np.full((2, len(chosen)), np.nan)
    if not is_local(shapes.crs):
        places[:] = transform(points.x.to_numpy(), points.y.to_numpy(), shapes.crs, "EPSG:4326")
    plain = {}
    for position in chosen:
        letters = unicodedata.normalize("NFKD", labels[position]).encode("ascii", "ignore").decode()
        plain[position] = re.sub(r"[^\w.\-]|^[.\-]|^$", "_", letters)[:_NAME_LENGTH]
    names, taken = {}, set()
    # A name that needs no change keeps it.
    for position in sorted(chosen, key=lambda position: plain[position] != labels[position]):
        name, copy = plain[position], 1
        while name.casefold() in taken:
            copy += 1
            name = f"{plain[position][: _NAME_LENGTH - 1 - len(str(copy))]}_{copy}"
        names[position] = name
        taken.add(name.casefold())
    return [
        Exported(int(i), str(labels[i]), names[i], float(hectares[i]), latitude, longitude)
        for i, longitude, latitude in zip(chosen, *places.tolist(), strict=True)
    ]


class Cohorts:
    """Each group and class, split by the shares that its species have on the fitted plots."""

    def __init__(self, design: xr.Dataset, codes: Mapping[str, Any], key: str) -> None:
        stems = pd.DataFrame(
            {name: design[f"stem_{name}"].values for name in ("group", "class", "trees_per_ha")}
            | {"code": species_codes(design, codes, key), "dbh_cm": design["stem_dbh_cm"].values}
        )
        parts = []
        for group, name in enumerate(design["group"].values):
            own = stems[stems["group"] == group]
            if own.empty and name not in codes:
                raise InputError(
                    f"{key}: the group {name} has no stem on the fitted plots to take a species "
                    "from. Add an entry under the group's name."
                )
            for dbh_class in range(design.sizes["dbh_class"]):
                part = _split(design, own, dbh_class, codes.get(name))
                parts.append(part.assign(group=group, dbh_class=dbh_class))
        table = pd.concat(parts, ignore_index=True)
        self.codes, self.shares = table["code"].to_numpy(), table["share"].to_numpy()
        self.place = table["group"].to_numpy(), table["dbh_class"].to_numpy()
        self.least = stem_basal_area_m2(design["dbh_min_cm"].values)[self.place[1]]
        self.excess = table["excess"].to_numpy()
        self.curves = _height_curves(design)[self.place[0]].T

    def of(self, trees: NDArray, basal_area: NDArray) -> Records:
        """Records that add up to both (group, dbh_class) tables."""
        trees, basal_area = trees[self.place], basal_area[self.place]
        present = trees * self.shares > 1e-9
        stem = basal_area / np.where(present, trees, 1)
        stem = self.least + np.maximum(stem - self.least, 0) * self.excess
        dbh_cm = np.sqrt(stem / stem_basal_area_m2(1))
        height_m = _BREAST_HEIGHT_M + np.exp(self.curves[0] + self.curves[1] / dbh_cm.clip(1))
        return Records(*(c[present] for c in (self.codes, trees * self.shares, dbh_cm, height_m)))

    def versions(self, data: xr.Dataset, stand: Exported) -> Iterator[tuple[int, Records]]:
        """The records of the posterior mean, numbered 0, and then of each draw."""
        mean = data.indexes["statistic"].get_loc("mean")
        trees = data["trees_per_ha"].values[stand.position, mean]
        yield 0, self.of(trees, data["basal_area_m2_ha"].values[stand.position])
        drawn = (data[f"drawn_{name}"].values for name in ("trees_per_ha", "basal_area_m2_ha"))
        for draw, tables in enumerate(zip(*(d[stand.position] for d in drawn), strict=True), 1):
            yield draw, self.of(*tables)


def _height_curves(design: xr.Dataset) -> NDArray[np.float64]:
    """(group, 2): a and b of ln(height − 1.37 m) = a + b/dbh, from all groups where one has few."""
    curves = np.full((design.sizes["group"], 2), np.nan)
    if "stem_height_m" not in design:
        return curves
    above, dbh_cm = design["stem_height_m"].values - _BREAST_HEIGHT_M, design["stem_dbh_cm"].values
    for group in range(len(curves)):
        for chosen in (above > 0, (above > 0) & (design["stem_group"].values == group)):
            if len(np.unique(dbh_cm[chosen])) >= FEWEST_STEMS:
                x, y = 1 / dbh_cm[chosen], np.log(above[chosen])
                slope = min(np.polyfit(x, y, 1)[0], 0)
                curves[group] = np.log(above[chosen].sum() / np.exp(slope * x).sum()), slope
    return curves


def _split(design: xr.Dataset, stems: pd.DataFrame, dbh_class: int, fallback: Any) -> pd.DataFrame:
    """`code`, `share`, and `excess`: basal area above the class's bound, over the class's mean."""
    if stems.empty:
        return pd.DataFrame({"code": [fallback], "share": 1.0, "excess": 1.0})
    gaps = (stems["class"] - dbh_class).abs()
    stems = stems[gaps == gaps.min()]
    low, high = (design[bound].values[dbh_class] for bound in ("dbh_min_cm", "dbh_max_cm"))
    dbh_cm, size = np.full(len(stems), midpoints_cm(design)[dbh_class]), np.zeros(len(stems))
    if np.isinf(high) and gaps.min() == 0 and len(stems) >= FEWEST_STEMS:
        dbh_cm = stems["dbh_cm"].to_numpy()
        size = np.digitize(dbh_cm, np.linspace(low, dbh_cm.max(), _TOP_SIZES + 1)[1:-1])
    share = stems["trees_per_ha"] / stems["trees_per_ha"].sum()
    excess = share * np.maximum(dbh_cm**2 - low**2, 1e-9)
    parts = pd.DataFrame({"code": stems["code"], "size": size, "share": share, "excess": excess})
    parts = parts.groupby(["code", "size"], as_index=False).sum()
    return parts.assign(excess=parts["excess"] / parts["share"] / excess.sum())
