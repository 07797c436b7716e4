"""Stands with awkward names, for the tests of what is handed over."""

from dataclasses import replace
from functools import cache

import numpy as np
from shapely import box

from stand_fits import make_cells, make_fit, make_stands, summarise
from standtable.inventory.stem_values import with_heights
from standtable.study.errors import Findings

NAMES = ["=1+1", "../O'Neil's Brûlé, the long north slope", "_1_1", "lake", "away"]
ACRE_HA = 0.40468564224


@cache
def awkward_forest():
    """The fit and its tables. `lake` has no trees, and `away` has no data."""
    fit = make_fit(samples=50, trees_per_ha=2000, loading=0.05)
    fit.draws["beta"][:, 1, 1, 0] = np.log(0.01)
    fit.draws["beta"][:, 0, 0, 0] = np.log(6000)
    fit.design.coords["value"] = ["volume"]
    fit.design["stem_value"] = ("stem", "value"), np.full((fit.design.sizes["stem"], 1), 2.0)
    shapes = {name: box(50 * n, 0, 50 * n + 50, 100) for n, name in enumerate(NAMES)}
    cells = make_cells(8, heights=np.array([15] * 6 + [0] * 2))
    stands = make_stands(shapes, owner=list("xxyyy"))
    return fit, summarise(fit, cells, stands, draws=3, thresholds={"dense": {"above": 1}})


LONG_NAMES = ["m3/ha [net] of every merchantable log", "m3/ha [net] of every merchantable tree"]


@cache
def measured_forest():
    """With heights, values of 2 and 3 a stem, and a product. `lake` has no trees."""
    fit = make_fit(samples=50, trees_per_ha=60, loading=0.05)
    design = fit.design.assign_coords(value=LONG_NAMES)
    design["stem_value"] = ("stem", "value"), np.tile([2.0, 3.0], (design.sizes["stem"], 1))
    tops = 25 + 10 * design["stem_group"]
    design["stem_height_m"] = 1.37 + tops * np.exp(-12 / design["stem_dbh_cm"])
    fit = replace(fit, design=with_heights(design, Findings()))
    stands = make_stands({"Süd 1": box(0, 0, 150, 200), "lake": box(150, 0, 200, 100)})
    cells = make_cells(8, heights=np.array([15] * 6 + [0] * 2))
    products = {"oak logs": {"groups": "oak", "min_dbh_cm": 20}}
    return fit, summarise(fit, cells, stands, draws=1, products=products)
