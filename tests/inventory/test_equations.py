import numpy as np
import pytest

from standtable.inventory.tally import tally
from standtable.study.loading import load_study
from tiny_inventory import PLOTS, refusal, tallied, told

HEADER = "plot_id,species,dbh,height\n"
TREES = HEADER + "1,PIAB,20,16\n1,Hêtre,30,25\n2,NA,10,9\n"
HEIGHTS = {"height": "height"}


def by_diameter(inventory, variable):
    order = np.argsort(inventory["stem_dbh_cm"].values)
    return inventory[variable].values[order]


def test_coefficients_go_by_species_then_group_then_rest(tmp_path):
    coefficients = {"rest": [9, 9], "other": [0.1, 2], "hêtre": [0.01, 2, 0.5], "spruce": [1, 1, 1]}
    equations = {
        "volume": {"coefficients": coefficients},
        "us": {"coefficients": {"rest": [1, 1, 1]}, "sizes": "us"},
    }
    inventory = tallied(tmp_path, PLOTS, TREES, trees=HEIGHTS, equations=equations)
    assert inventory["value"].values.tolist() == ["volume", "us"]
    volume, us = by_diameter(inventory, "stem_value").T
    np.testing.assert_allclose(volume, [10, 320, 45])
    np.testing.assert_allclose(us, np.array([90, 320, 750]) / 2.54 / 0.3048)


@pytest.mark.parametrize("code", ["202", "PSME", "douglas-fir", "Pseudotsuga menziesii", "DF"])
def test_the_national_equations_give_the_published_douglas_fir(tmp_path, code):
    """The first worked example of Westfall et al. (2024): 20 in by 110 ft, in division 240."""
    shared = {"division": 240, "species": {"rest": 202 if code == "DF" else 998}}
    names = {"v_ft3": "volume", "v": "volume", "b_lb": "biomass", "c": "carbon"}
    inventory = tallied(
        tmp_path,
        PLOTS,
        f"{HEADER}1,{code},20,110\n",
        trees=HEIGHTS | {"dbh_unit": "in"},
        equations={name: {"nsvb": what} | shared for name, what in names.items()},
    )
    expected = [88.4523, 88.4523 * 0.0283168, 3154.55, 1626.47 * 0.453592]
    np.testing.assert_allclose(inventory["stem_value"][0], expected, rtol=1e-4)


def test_a_small_stem_has_no_merchantable_volume_and_a_woodland_one_is_unknown(tmp_path):
    trees = HEADER + "1,202,12.6,10\n1,202,12.7,10\n1,66,20,8\n"
    equations = {"v": {"nsvb": "merchantable_volume"}}
    inventory = tallied(tmp_path, PLOTS, trees, trees=HEIGHTS, equations=equations)
    small, merchantable, juniper = by_diameter(inventory, "stem_value")[:, 0]
    assert small == 0 < merchantable
    assert np.isnan(juniper)
    assert "woodland species" in told(inventory)


def cruise(seed=1):
    random = np.random.default_rng(seed)
    plot, kind, dbh = random.choice([1, 2, 3, 10], 400), np.arange(400) % 2, random.permutation(400)
    dbh = 10 + dbh / 10
    height = 1.3 + (20 + 10 * kind) * (1 + plot / 40) * (1 - np.exp(-dbh / 18))
    return plot, np.array(["PIAB", "FASY"])[kind], dbh, height


def heights_in_use(tmp_path, plot, species, dbh, measured, **keys):
    rows = "".join(
        ",".join(map(str, r)) + "\n" for r in zip(plot, species, dbh, measured, strict=True)
    )
    plots = PLOTS.replace("y\n", "y,held\n").replace("530100.5,4966100.25", "530100.5,4966100.25,x")
    equations = {
        "h": {"coefficients": {"rest": [1, 0, 1]}},
        "d": {"coefficients": {"rest": [1, 1]}},
    }
    return tallied(tmp_path, plots, HEADER + rows, trees=HEIGHTS, equations=equations, **keys).pipe(
        lambda inventory: (by_diameter(inventory, "stem_value")[:, 0], inventory)
    )


def test_missing_heights_follow_the_species_and_the_plot(tmp_path):
    plot, species, dbh, height = cruise()
    measured = np.where(np.arange(400) % 3 == 0, height, np.nan)
    measured[[0, 3]] = 2  # Broken tops
    found, inventory = heights_in_use(tmp_path, plot, species, dbh, measured, plots={"area_ha": 1})
    order = np.argsort(dbh)
    given = np.isfinite(measured[order])
    np.testing.assert_allclose(found[given], measured[order][given])
    np.testing.assert_allclose(found[~given], height[order][~given], rtol=0.06)
    np.testing.assert_array_equal(by_diameter(inventory, "stem_height_m"), measured[order])


def test_held_out_heights_inform_no_other_plot(tmp_path):
    plot, species, dbh, height = cruise()
    measured = np.where(np.arange(400) % 3 == 0, height, np.nan)
    keys = {"holdout": {"fraction": None, "column": "held"}, "plots": {"area_ha": 1}}
    before, after = (
        heights_in_use(tmp_path, plot, species, dbh, heights, **keys)[0]
        for heights in (measured, np.where(plot == 10, measured * 1.1, measured))
    )
    assert ((before != after) == (plot[np.argsort(dbh)] == 10)).all()


@pytest.mark.parametrize(
    ("equation", "trees", "message"),
    [
        ({"coefficients": {"PIAB": [1, 2]}}, TREES, "there are none for Hêtre (1), NA (1)"),
        ({"coefficients": {"rest": [-2.5, 2.4]}}, TREES, "exponential of its constant"),
        ({"nsvb": "volume"}, TREES, "do not know Hêtre (1), NA (1)"),
        ({"nsvb": "volume", "division": "M242"}, TREES, "no division M242"),
        ({"nsvb": "volume", "species": {"rest": 3}}, TREES, "FIA has no species 3"),
        ({"nsvb": "volume"}, TREES + "2,NA,10,\n", "the fitted plots have 3"),
        ({}, TREES, "either coefficients or nsvb"),
    ],
)
def test_faulty_equations_are_named(tmp_path, equation, trees, message):
    assert message in refusal(tmp_path, PLOTS, trees, trees=HEIGHTS, equations={"v": equation})


@pytest.mark.parametrize(
    ("column", "cells", "unit"),
    [("height", (20, 0), None), ("Ht (ft)", (20 / 0.3048, ""), None), ("h", (200, "NA"), "dm")],
)
def test_heights_come_in_metres(tmp_path, column, cells, unit):
    trees = f"plot_id,species,dbh,{column}\n1,PIAB,20,{cells[0]}\n1,PIAB,25,{cells[1]}\n"
    inventory = tallied(tmp_path, PLOTS, trees, trees={"height": column, "height_unit": unit})
    np.testing.assert_allclose(inventory["stem_height_m"], [20, np.nan])


def test_heights_are_neither_feet_in_silence_nor_summed(tmp_path):
    assert "trees.height_unit" in refusal(tmp_path, PLOTS, HEADER + "1,PIAB,20,66\n", trees=HEIGHTS)
    assert "Name it in trees.height" in told(
        tallied(tmp_path, PLOTS, TREES, trees={"values": "height"})
    )


def test_neon_has_a_likely_biomass(real_data):
    equations = {"b_t": {"nsvb": "biomass", "division": 210, "species": {"rest": 998}}}
    keys = {"trees": {"height": "height_m"}, "classes": {"min_cm": 10}, "equations": equations}
    inventory = tally(load_study(real_data / "neon-lakes/config.yaml", overrides=keys))
    # Jenkins et al. (2003), mixed hardwoods: an older equation, from the diameter alone.
    jenkins_t = np.exp(-2.48 + 2.4835 * np.log(inventory["stem_dbh_cm"])) / 1000
    assert 0.8 < inventory["stem_value"].sum() / jenkins_t.sum() < 1.25
