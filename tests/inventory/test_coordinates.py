import numpy as np
import pyproj
import pytest

from standtable.inventory.plots import study_crs
from tiny_inventory import COUNTS, PLOTS, counts, refusal, tallied, told, write_study

DEGREES = "plot_id,x,y\n1,-69,45\n2,-68.999,45\n3,-69,45.001\n10,-68.999,45.001\n"
SWAPPED = {"x": "y", "y": "x"}


def test_degrees_go_to_their_utm_zone(tmp_path):
    keys = {"crs": None, "plots": {"crs": "4326"}}
    assert study_crs(write_study(tmp_path, DEGREES, **keys)).to_epsg() == 32619
    inventory = tallied(tmp_path, DEGREES, **keys)
    # On the zone's central meridian; the meridian arc to 45° is 4,984,944.38 m.
    assert inventory["easting_m"][0] == pytest.approx(500_000, abs=0.01)
    assert inventory["northing_m"][0] == pytest.approx(0.9996 * 4_984_944.38, abs=0.01)


@pytest.mark.parametrize(
    ("plots", "keys", "message"),
    [
        (DEGREES, {}, "look like longitude and latitude in degrees. Set plots.crs to EPSG:4326"),
        (DEGREES, {"crs": None}, "Set plots.crs to EPSG:4326"),
        (DEGREES, {"plots": {"crs": "EPSG:4326", **SWAPPED}}, "look swapped"),
        (DEGREES, {"crs": None, "plots": {"crs": "EPSG:4326", **SWAPPED}}, "look swapped"),
        (DEGREES.replace("-6", "-11"), {"plots": {"crs": "EPSG:4326", **SWAPPED}}, "look swapped"),
        (
            DEGREES.replace("x,y", "lon,lat"),
            {"plots": {"crs": 4326, "x": "lat", "y": "lon"}},
            "plots.x is lat",
        ),
        (DEGREES, {"crs": "EPSG:4326"}, "does not measure distances"),
        (PLOTS, {"crs": "EPSG:3857"}, "does not measure distances"),
        (PLOTS, {"plots": SWAPPED}, "plots.csv: x and y look swapped"),
        (
            PLOTS.replace("3,530000.5,4966100.25", "3,4966100.25,530000.5"),
            {},
            "row 4: x and y look swapped",
        ),
        (
            PLOTS.replace("3,530000.5", "3,53000.5"),
            {},
            "row 4: plot 3, at (53000.5, 4966100.25), lies 477 km",
        ),
        (PLOTS.replace("3,530000.5,4966100", "3,530000.5,49661000"), {}, "row 4: plot 3"),
        (PLOTS.replace("3,530000.5", "3,"), {}, "row 4: x is blank"),
        (PLOTS, {"plots": {"crs": "EPSG:4326"}}, "is not a longitude and a latitude"),
        (PLOTS, {"crs": "EPSG:99999"}, "crs: 'EPSG:99999' is not a known CRS"),
        (PLOTS, {"crs": None}, "does not say which CRS"),
    ],
    ids=range(16),
)
def test_slips_are_caught(tmp_path, plots, keys, message):
    assert message in refusal(tmp_path, plots, **keys)


def test_a_far_plot_can_be_vouched_for_or_excluded(tmp_path):
    plots = PLOTS.replace("3,530000.5", "3,430000.5")
    assert counts(tallied(tmp_path, plots, plots={"check_coordinates": False})) == COUNTS
    assert tallied(tmp_path, plots, plots={"exclude": 3}).sizes["plot"] == 3


def test_a_local_grid_in_metres_is_not_taken_for_degrees(tmp_path):
    plots = "plot_id,x,y\n1,10,10\n2,10,40\n3,40,10\n10,40,40\n"
    assert tallied(tmp_path, plots)["easting_m"].values.tolist() == [10, 10, 40, 40]


def test_plots_at_one_place_are_reported(tmp_path):
    inventory = tallied(tmp_path, PLOTS.replace("2,530100.5", "2,530000.5"))
    assert "rows 2, 3: 2 plots have the same coordinates" in told(inventory)


def test_a_study_in_feet_agrees_with_its_metric_twin(tmp_path):
    """New York East is published both in metres and in US survey feet."""
    metres = np.array(
        [[150_000, 400_000], [150_100, 400_000], [150_000, 400_300], [150_070, 400_070]]
    )

    def plots(points):
        rows = (f"{n},{x:.6f},{y:.6f}" for n, (x, y) in zip((1, 2, 3, 10), points, strict=True))
        return "\n".join(["plot_id,x,y", *rows])

    def trees(scale):
        rows = (
            f"{plot},PIAB,{inches * scale:.3f}"
            for plot, inches in [(1, 5), (1, 7), (2, 6.9), (10, 30)]
        )
        return "\n".join(["plot_id,species,dbh", *rows])

    metric = tallied(
        tmp_path,
        plots(metres),
        trees(2.54),
        crs="EPSG:32115",
        plots={"area_ha": 0.040468564224},
        classes={"min_cm": 12.7, "width_cm": 5.08},
    )
    us = tallied(
        tmp_path,
        plots(metres * 3937 / 1200),
        trees(1),
        crs="EPSG:2260",
        plots={"area_ha": None, "area_acre": 0.1},
        trees={"dbh_unit": "in"},
        classes={"min_cm": None, "width_cm": None, "min_in": 5, "width_in": 2},
    )
    assert pyproj.CRS(us.attrs["crs"]).to_epsg() == 2260
    assert us["count"].values[:, 0].tolist() == [[1, 1, 0], [1, 0, 0], [0, 0, 0], [0, 0, 1]]
    for name in ("easting_m", "northing_m", "count", "exposure_ha", "dbh_min_cm", "stem_dbh_cm"):
        np.testing.assert_allclose(us[name], metric[name], rtol=1e-10)
