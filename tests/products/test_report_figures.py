"""The parts of the report's figures that need no run."""

import tracemalloc

import numpy as np
import pytest
from PIL import Image

from standtable.files.gallery import Gallery, house_style, panels, scale_bar
from standtable.files.grid import Grid
from standtable.files.rasters import write_cog
from standtable.files.units import UNITS
from standtable.products.report.map_figures import MapView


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
