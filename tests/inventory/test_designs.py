from math import pi

import numpy as np
import pandas as pd
import pytest

from standtable.inventory.exposure import fold_exposure
from tiny_inventory import PLOTS, refusal, tallied

MARKED = (
    "plot_id,x,y,held,size\n1,530000,4966000,no,2\n2,530100,4966000,no,4\n3,530200,4966000,yes,2\n"
)


def sized(**size):
    return {"area_ha": None, **size}


def trees(*stems):
    return "plot_id,species,dbh\n" + "".join(f"{plot},PIAB,{dbh}\n" for plot, dbh in stems)


def basal_area(dbh):
    return pi * dbh**2 / 40_000


@pytest.mark.parametrize(
    ("size", "hectares"),
    [
        ({"radius_m": 15}, 0.0706858),
        ({"radius_ft": 37.2366}, 0.0404686),
        ({"area_acre": 0.2}, 0.0809371),
        ({"baf_m2_ha": 2}, 0.0706858 / 2),
        ({"baf_ft2_acre": 10}, 0.0706858 / 2.295684),
    ],
)
def test_the_area_of_a_30_cm_stem(tmp_path, size, hectares):
    inventory = tallied(tmp_path, PLOTS, trees((1, 30)), plots=sized(**size))
    assert inventory["exposure_ha"].values[0, 0, 2] == pytest.approx(hectares, rel=1e-5)


def test_a_size_can_be_a_column(tmp_path):
    inventory = tallied(tmp_path, MARKED, trees((1, 30)), plots={"area_ha": "size"})
    assert inventory["exposure_ha"].values[:, 1, 0].tolist() == [2, 4, 2]
    message = refusal(tmp_path, MARKED.replace("no,4", "no,0"), plots={"area_ha": "size"})
    assert "row 3: size is '0'" in message
    assert "plots.area_ha is 400" in refusal(tmp_path, plots={"area_ha": 400})


def test_nested_plots(tmp_path):
    nested = [{"min_cm": 25, "area_ha": 0.1}, {"min_cm": 10, "area_ha": 0.02}]
    stems = trees((1, 15), (1, 22), (1, 25), (2, 27), (2, 40))
    inventory = tallied(tmp_path, PLOTS, stems, plots=sized(nested=nested))
    assert inventory["stem_trees_per_ha"].values.tolist() == [50, 50, 10, 10, 10]
    # The class 20-30 straddles the two parts: its three stems stand for 70 trees/ha.
    np.testing.assert_allclose(inventory["exposure_ha"].values[0, 0], [0.02, 3 / 70, 0.1])
    message = refusal(tmp_path, plots=sized(nested=nested), classes={"min_cm": 5})
    assert "measure no stem under 10 cm" in message


def test_prism_exposure_comes_from_the_fitted_stems_alone(tmp_path):
    keys = {"plots": sized(baf_m2_ha="size"), "holdout": {"fraction": None, "column": "held"}}
    stems = trees((1, 30), (2, 60), (3, 150), (3, 11))
    exposure = tallied(tmp_path, MARKED, stems, **keys)["exposure_ha"].values
    mean_stem = (2 + 4) / (2 / basal_area(30) + 4 / basal_area(60))
    for group in (0, 1):
        np.testing.assert_allclose(exposure[:, group, 2], mean_stem / np.array([2, 4, 2]))
    evenly_spread = pi / 40_000 * (20**3 - 10**3) / 30
    assert exposure[0, 0, 0] == pytest.approx(evenly_spread / 2, rel=1e-4)


def test_a_folds_stems_do_not_inform_its_exposure(tmp_path):
    keys = {"plots": sized(baf_m2_ha=2), "holdout": {"folds": 2, "fold_column": "size"}}
    inventory = tallied(tmp_path, MARKED, trees((1, 30), (2, 60)), **keys)
    assert inventory["fold"].values.tolist() == [1, 2, 1]
    assert fold_exposure(inventory, 1).values[0, 0, 2] == pytest.approx(basal_area(60) / 2)
    assert fold_exposure(inventory, 2).values[0, 0, 2] == pytest.approx(basal_area(30) / 2)


def test_a_prism_cruise_of_scbi_recovers_the_census(tmp_path, real_data):
    """Each quadrat's stems are scattered over it, and swept from points on a wrapped forest."""
    rng, factor, points = np.random.default_rng(1), 2.0, 1500
    census = pd.read_csv(real_data / "scbi/census.csv")
    dbh, extent = census["dbh_mm"].to_numpy() / 10, np.array([400, 640])
    corners = np.column_stack(np.divmod(census["quadrat"], 100)) * 20 - 20
    stems, centres = (
        corners + rng.uniform(0, 20, corners.shape),
        rng.uniform(0, extent, (points, 2)),
    )
    tally = []
    for plot, centre in enumerate(centres):
        gap = np.abs(stems - centre)
        distance = np.hypot(*np.minimum(gap, extent - gap).T)
        tally += [(plot, d) for d in dbh[distance <= dbh / (2 * np.sqrt(factor))]]
    plots = pd.DataFrame(centres + np.array([530_000, 4_966_000]), columns=["x", "y"])
    inventory = tallied(
        tmp_path,
        plots.to_csv(index_label="plot_id"),
        trees(*tally),
        plots=sized(baf_m2_ha=factor),
        classes=None,
        holdout={"fraction": 0.5},
    )
    per_ha = (inventory["count"] / inventory["exposure_ha"]).sum("group").mean("plot").values
    census_class = np.minimum((dbh - 12.7 + 1e-9) // 2.54, 17).astype(int)
    true_stem = np.bincount(census_class, basal_area(dbh)) / np.bincount(census_class)
    # The cruise's own standard error is about 1%, and 2% for the open top.
    assert (per_ha * true_stem).sum() == pytest.approx(basal_area(dbh).sum() / 25.6, rel=0.03)
    assert per_ha[-1] == pytest.approx((census_class == 17).sum() / 25.6, rel=0.05)
