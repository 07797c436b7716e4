"""The parts of the report's figures that need no run."""

import tracemalloc

import numpy as np
import pytest
from PIL import Image
from shapely import box

from awkward_stands import awkward_forest
from standtable.files.colour_scales import round_ticks
from standtable.files.gallery import Gallery, house_style, panels, scale_bar
from standtable.files.grid import Grid
from standtable.files.rasters import write_cog
from standtable.files.units import UNITS
from standtable.products.report import stand_map
from standtable.products.report.map_figures import MapView
from standtable.products.report.page_tables import number


def raster(path, side, columns, rows, values):
    grid = Grid("EPSG:26919", 1, 25, 0, 0, side, side)
    write_cog(path, grid, [(columns, rows, np.array([values]))], bands=["b"], units="trees/ha")
    return path


def test_islands_in_a_huge_grid_can_be_seen_without_reading_it(tmp_path):
    places = np.array([3, 4001, 11_998]), np.array([11_000, 7, 6001])
    path = raster(tmp_path / "map.tif", 12_000, *places, [1.0, 2.0, 3.0])
    tracemalloc.start()
    view = MapView(path, 25)
    (image,) = view.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # The band itself is 576 MB.
    assert min((image == value).mean() for value in (1, 2, 3)) > 0.003
    north, south, east = (np.argwhere(image == value).mean(axis=0) for value in (1, 2, 3))
    assert north[0] < east[0] < south[0] and north[1] < south[1] < east[1]
    assert (east[1] - north[1]) * view.pixel_m == pytest.approx(11_995 * 25, rel=0.01)
    assert "islands" in view.note(UNITS["metric"])


def test_a_small_forest_in_a_wide_grid_is_shown_cell_by_cell(tmp_path):
    rows, columns = np.indices((30, 40)).reshape(2, -1)
    path = raster(tmp_path / "map.tif", 3000, columns + 1001, rows + 77, np.arange(1200.0))
    view = MapView(path, 25)
    np.testing.assert_array_equal(view.read(path)[0], np.arange(1200).reshape(30, 40)[::-1])
    assert view.pixel_m == 25 and view.note(UNITS["metric"]) == ""


@pytest.mark.parametrize(
    ("width_m", "units", "metres", "label"),
    [(900, "metric", 200, "200 m"), (23_000, "metric", 5000, "5 km"),
     (900, "us", 152.4, "500 ft"), (23_000, "us", 3218.688, "2 mi")],
)  # fmt: skip
def test_a_scale_bar_is_as_long_as_it_says(width_m, units, metres, label):
    assert scale_bar(width_m, UNITS[units]) == (pytest.approx(metres), label)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_simulated_studys_figures_say_so(tmp_path, simulated):
    gallery = Gallery(tmp_path, simulated)
    with house_style():
        figure, (axes,) = panels(1)
        axes.set_title(r"$\frac{$ 松")
        gallery.add("maps", "figure", figure, "A caption.")
    with Image.open(tmp_path / "figure.png") as image:
        footer = np.asarray(image.convert("L"))[-15:]
    assert (footer < 200).any() == simulated
    assert ("Simulated" in gallery.sections["maps"][0].caption) == simulated


def test_a_stands_outline_lies_on_its_cells_unless_it_would_hide_them(tmp_path):
    rows, columns = np.indices((30, 40)).reshape(2, -1)
    path = raster(tmp_path / "map.tif", 300, columns + 101, rows + 77, np.arange(1200.0))
    view = MapView(path, 25, [box(25 * 103, 25 * 80, 25 * 111, 25 * 105)])
    (outline,) = view.outlines(0.1)
    np.testing.assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[0.2, 0.2], [1, 2.7]])
    assert view.outlines(0.001) == []


def test_a_colour_scale_has_a_few_round_numbers_that_span_the_values():
    random = np.random.default_rng(3)
    for _ in range(100):
        values = random.lognormal(random.uniform(-6, 10), random.uniform(0.01, 2), 500)
        ticks = round_ticks(values, 4, low_end=random.random() < 0.5)
        step = np.diff(ticks)
        assert 2 <= len(ticks) <= 6 and step == pytest.approx(float(f"{step[0]:.2g}"))
        assert ((values >= ticks[0]) & (values <= ticks[-1])).mean() >= 0.975
    assert list(round_ticks(np.zeros(5), 4)) == [0, 1]


def test_too_many_stands_keep_their_totals_and_leave_out_their_classes(monkeypatch):
    data = awkward_forest()[1].data
    full = stand_map.stand_figures(data, UNITS["metric"])
    together = data["class_trees_per_ha"].isel(stand=0).sel(statistic=["mean", "lower", "upper"])
    shown = [[float(number(value).replace(",", "")) for value in own] for own in together.values.T]
    assert full["trees"][0][-1] == shown
    monkeypatch.setattr(stand_map, "MOST_CLASS_FIGURES", 100)
    brief = stand_map.stand_figures(data, UNITS["metric"])
    assert brief["trees"] == [None] * 5 + full["trees"][5:]
    fir, oak, both = full["totals"][0][0]
    assert brief["totals"][0][0] == [fir[0], oak[0], both]


@pytest.mark.parametrize(
    ("value", "shown"),
    [(121.49, 121), (121.51, 122), (99.94, 99.9), (12.349, 12.3), (0.1249, 0.12)],
)
def test_a_stands_figures_are_rounded_only_once(value, shown):
    data = awkward_forest()[1].data
    data = data.assign(totals=data["totals"] * 0 + value)
    assert stand_map.stand_figures(data, UNITS["metric"])["totals"][0][0][-1] == [shown] * 3
