import numpy as np
import pytest
import rasterio

from standtable.files.grid import Grid
from standtable.files.rasters import write_cog

GRID = Grid("EPSG:26919", 1, 25, 21_000, 198_000, 600, 520)


def piece(columns, rows, values):
    """Columns and rows as in the image, from its top left."""
    return 21_000 + np.array(columns), 198_519 - np.array(rows), np.array(values, float)


def test_pieces_land_in_their_cells_and_the_rest_is_nodata(tmp_path):
    random = np.random.default_rng(0)
    rows, columns = np.divmod(random.choice(600 * 520, 3000, replace=False), 600)
    values = random.random((2, 3000)).astype(np.float32)
    pieces = (piece(columns[k::3], rows[k::3], values[:, k::3]) for k in range(3))
    write_cog(tmp_path / "a.tif", GRID, pieces, bands=["a", "b"], units="m", tags={"seed": 7})
    expected = np.full((2, 520, 600), np.nan, np.float32)
    expected[:, rows, columns] = values
    with rasterio.open(tmp_path / "a.tif") as image:
        np.testing.assert_array_equal(image.read(), expected)
        assert np.isnan(image.nodata)
        assert (image.crs, tuple(image.bounds)) == ("EPSG:26919", GRID.bounds_m)
        assert (image.descriptions, image.units, image.tags()["seed"]) == (
            ("a", "b"),
            ("m", "m"),
            "7",
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_the_layout_is_cloud_optimised(tmp_path):
    rows, columns = np.divmod(np.arange(600 * 520), 600)
    write_cog(tmp_path / "a.tif", GRID, [piece(columns, rows, [rows])], bands=["a"], units="m")
    with rasterio.open(tmp_path / "a.tif") as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert image.overviews(1) == [2, 4]
        directories, data = (
            [int(image.get_tag_item(item, "TIFF", 1, ovr=level)) for level in (None, 0, 1)]
            for item in ("IFD_OFFSET", "BLOCK_OFFSET_0_0")
        )
    # All the directories, and then the pixels from the coarsest to the finest.
    assert directories + data[::-1] == sorted(directories + data)


@pytest.mark.parametrize(("dtype", "reduced"), [("float32", 15), ("uint8", 20)])
def test_overviews_ignore_nodata(tmp_path, dtype, reduced):
    pieces = [piece([0, 1, 1, 599], [0, 0, 1, 519], [[10, 20, np.nan, 7]])]
    write_cog(tmp_path / "a.tif", GRID, pieces, bands=["a"], units="", dtype=dtype)
    for level in (0, 1):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as overview:
            values = overview.read(1, masked=True)
        assert (values[0, 0], values[-1, -1], values.count()) == (reduced, 7, 2)


def test_a_wide_and_nearly_empty_grid_makes_a_small_file(tmp_path):
    grid = Grid("EPSG:26919", 1, 25, 0, 0, 6000, 6000)
    corners = np.array([0, 5999])
    write_cog(
        tmp_path / "a.tif", grid, [(corners, corners, np.ones((1, 2)))], bands=["a"], units=""
    )
    assert (tmp_path / "a.tif").stat().st_size < 40_000


def test_a_grid_in_feet_is_written_in_feet(tmp_path):
    write_cog(
        tmp_path / "a.tif", Grid("EPSG:2994", 0.3048, 30.48, 5, 7, 2, 1), [], bands=["a"], units=""
    )
    with rasterio.open(tmp_path / "a.tif") as image:
        assert tuple(image.bounds) == pytest.approx((500, 700, 700, 800))
        assert image.read(masked=True).count() == 0


def test_a_failure_keeps_the_old_file_and_leaves_no_other(tmp_path):
    (tmp_path / "a.tif").write_text("old")
    with pytest.raises(ValueError, match="outside the grid"):
        write_cog(tmp_path / "a.tif", GRID, [piece([600], [0], [[1]])], bands=["a"], units="")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
