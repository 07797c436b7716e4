"""Rasters and polygons as covariates."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio.transform import Affine

from cloud_making import CRS, SOUTH, WEST, checked, forest, study_of, write_las, write_raster
from standtable.covariates.cell_values import TileValues, write_cells
from standtable.covariates.in_memory import cell_covariates, plot_covariates
from standtable.covariates.rasters import overlay
from standtable.files.netcdf import read_dataset


def study(folder, plots=None, maps=None, **keys):
    return study_of(folder, plots=plots, maps=maps or {}, rasters={"r": {"path": "r.tif"} | keys})


@pytest.mark.parametrize(
    ("dtype", "missing", "declared"),
    [
        ("float32", -9999, -9999),
        ("float32", np.nan, None),
        ("int16", 0, 0),
        ("float32", -3.4e38, None),
    ],
)
def test_a_cell_is_the_mean_of_its_valid_pixels(tmp_path, monkeypatch, dtype, missing, declared):
    random = np.random.default_rng(0)
    pixels = random.integers(1, 500, (20, 15)).astype(dtype)
    gaps = random.random(pixels.shape) < 0.3
    gaps[:5, :5] = True
    write_raster(tmp_path / "r.tif", np.where(gaps, missing, pixels).astype(dtype), nodata=declared)
    expected = np.ma.array(pixels, mask=gaps)[::-1].reshape(4, 5, 3, 5).mean(axis=(1, 3))
    monkeypatch.setattr(overlay, "_BLOCK", 8)
    grid, cells = cell_covariates(study(tmp_path))
    assert (grid.columns, grid.rows) == (3, 4)
    np.testing.assert_allclose(cells["r"], expected.compressed(), rtol=1e-6)


def test_a_plot_is_the_mean_over_a_circle_of_its_area(tmp_path):
    write_raster(tmp_path / "r.tif", np.array([[0.0, 1.0]]), pixel=100)
    found = plot_covariates(study(tmp_path, plots=[(95, 50), (150, 0), (500, 0)]))
    angle = 2 * np.arccos(5 / np.sqrt(400 / np.pi))
    segment = (angle - np.sin(angle)) / (2 * np.pi)
    np.testing.assert_allclose(found["r"], [segment, 1, np.nan], atol=1e-3)
    assert "rasters.r has no value at 1 plot: p3" in found.attrs["findings"]


@pytest.mark.filterwarnings("ignore:Use `@`")
@pytest.mark.parametrize(
    ("crs", "pixel", "turn"),
    [("EPSG:4326", 2e-5, 0), ("EPSG:26847", 7, 0), ("EPSG:3857", 3, 0), (CRS, 2, 30), (CRS, -2, 0)],
)
def test_any_crs_and_layout_gives_a_planes_own_value(tmp_path, crs, pixel, turn):
    change = pyproj.Transformer.from_crs(crs, CRS, always_xy=True)
    middle = change.transform(WEST + 50, SOUTH + 50, direction="INVERSE")
    transform = (
        Affine.translation(*middle) * Affine.rotation(turn) * Affine.scale(abs(pixel), -pixel)
    )
    transform *= Affine.translation(-60, -60)
    x, y = change.transform(*(transform * tuple(np.meshgrid(*[np.arange(120) + 0.5] * 2))))
    write_raster(tmp_path / "r.tif", (x - WEST) + 2 * (y - SOUTH), crs=crs, transform=transform)
    with_plot = study(tmp_path, plots=[(41, 57)])
    assert plot_covariates(with_plot)["r"].item() == pytest.approx(41 + 2 * 57, abs=0.05)
    _, cells = cell_covariates(with_plot)
    cell = (cells["column"] == WEST // 25 + 1) & (cells["row"] == SOUTH // 25 + 2)
    assert cells["r"][cell].item() == pytest.approx(37.5 + 2 * 62.5, abs=0.05)
    assert cell_covariates(study(tmp_path, [(41, 57)], {"tile_cells": 3}))[1].identical(cells)


def test_a_files_scale_and_offset_are_applied(tmp_path):
    with rasterio.open(
        write_raster(tmp_path / "r.tif", np.full((5, 5), 30, "uint8")), "r+"
    ) as image:
        image.scales, image.offsets = [0.1], [100]
    assert cell_covariates(study(tmp_path))[1]["r"].item() == pytest.approx(103)


def test_a_categorical_raster_gives_the_code_that_covers_most(tmp_path):
    codes = np.tile([7, 7, 30, 30, 30, 7, 7, 30, 30, 0, 0, 0, 0, 0, 0], (5, 1)).astype("uint8")
    write_raster(tmp_path / "r.tif", codes, nodata=0)
    assert cell_covariates(study(tmp_path, categorical=True))[1]["r"].values.tolist() == [
        "30",
        "30",
    ]
    plots = plot_covariates(study(tmp_path, plots=[(2, 12), (90, 12)], categorical=True))
    assert plots["r"].values.tolist() == ["7", ""]


def test_polygons_in_another_crs_give_the_label_that_covers_most(tmp_path):
    edges = np.array([0, 7, 18, 33, 49.9]) + WEST
    shapes = shapely.box(edges[:-1], SOUTH + 0.1, edges[1:], SOUTH + 24.9)
    units = gpd.GeoDataFrame({"unit": ["NA", "é", "NA", "010"]}, geometry=shapes, crs=CRS)
    units.to_crs(4326).to_file(tmp_path / "units.gpkg")
    rasters = {"unit": {"path": "units.gpkg", "column": "unit"}}
    with_units = study_of(tmp_path, plots=[(45, 12), (200, 0)], rasters=rasters)
    assert plot_covariates(with_units)["unit"].values.tolist() == ["010", ""]
    assert cell_covariates(with_units)[1]["unit"].values.tolist() == ["NA", "010"]


@pytest.mark.parametrize("count", [0, 2])
def test_xarray_reads_a_tile_as_it_was_written(tmp_path, count):
    values = {"column": [4, 5], "row": [-1, -1], "P5": [0.5, np.nan], "my unit": ["é", ""]}
    values = {name: np.array(each)[:count] for name, each in values.items()}
    write_cells(tmp_path / "tile.nc", TileValues(values, {"cells_covered": count}))
    tile = read_dataset(tmp_path / "tile.nc")
    assert (set(tile.coords), tile.sizes["cell"]) == ({"column", "row"}, count)
    assert tile["my unit"].dtype.kind in "OUT"
    for name, each in values.items():
        np.testing.assert_array_equal(tile[name].values, each)


def test_a_wide_raster_beside_lidar_does_not_widen_the_map(tmp_path):
    write_raster(tmp_path / "r.tif", np.ones((9, 9)), pixel=1000)
    write_las(tmp_path / "a.las", forest(50, 50))
    both = study_of(tmp_path, lidar={"paths": "a.las"}, rasters={"r": {"path": "r.tif"}})
    assert cell_covariates(both)[1]["r"].values.tolist() == [1, 1, 1, 1]


def test_faults_name_the_key_and_the_remedy(tmp_path):
    def problem(**keys):
        (found,) = checked(study(tmp_path, **keys)).problems
        return found

    assert "does not exist" in problem()
    pixels = np.random.default_rng(0).random((600, 600))
    write_raster(tmp_path / "r.tif", pixels, crs=None)
    assert "Set rasters.r.crs" in problem()
    assert "is not a known CRS" in problem(crs="UTM")
    assert "is no latitude" in problem(crs="EPSG:4326", plots=[(0, 0)])
    assert "has no band 2" in problem(crs=CRS, band=2)
    assert "no categories" in problem(crs=CRS, categorical=True)
    (tmp_path / "r.tif").write_bytes((tmp_path / "r.tif").read_bytes()[:-5000])
    assert "cannot be read" in problem(crs=CRS)
    write_raster(tmp_path / "r.tif", np.where(pixels < 0.1, -9999, pixels))
    assert "Set rasters.r.nodata to -9999" in problem()
    assert not checked(study(tmp_path, nodata=-9999)).problems
    write_raster(tmp_path / "r.tif", pixels * 0, nodata=0)
    assert "only nodata" in problem()
