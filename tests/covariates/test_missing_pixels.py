"""Masks, alpha bands, gaps and fill values."""

import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from rasterio.vrt import WarpedVRT

from cloud_making import CRS, SOUTH, WEST, checked, study_of, write_raster
from standtable.covariates.in_memory import plot_covariates
from standtable.study.errors import InputError

HALF = np.tile(np.arange(20) < 10, (20, 1))
"""The western 50 m."""


def study(folder, path="r.tif", plots=((25, 50), (50, 50), (75, 50)), **keys):
    return study_of(folder, plots=plots, rasters={"r": {"path": path} | keys})


def values(folder, path="r.tif", **keys):
    return plot_covariates(study(folder, path, **keys))["r"].values


def write_vrt(path, *sources):
    band = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="20"/>'
        f'<DstRect xOff="0" yOff="0" xSize="{width}" ySize="20"/></SimpleSource>'
        for name, width in sources
    )
    path.write_text(
        f'<VRTDataset rasterXSize="20" rasterYSize="20"><SRS>{CRS}</SRS>'
        f"<GeoTransform>{WEST},5,0,{SOUTH + 100},0,-5</GeoTransform>"
        f'<VRTRasterBand dataType="Int16" band="1">{band}</VRTRasterBand></VRTDataset>'
    )


def test_a_mask_counts_beside_a_nodata_value(tmp_path):
    pixels = np.where(HALF, 30, 7).astype("uint8")
    pixels[10, 5] = 99
    with rasterio.open(write_raster(tmp_path / "r.tif", pixels, nodata=99), "r+") as file:
        file.write_mask(HALF)
    np.testing.assert_allclose(values(tmp_path), [30, 30, np.nan])


@pytest.mark.parametrize(("dtype", "bands"), [("uint8", 1), ("float32", 1), ("uint16", 4)])
def test_an_alpha_band_hides_pixels_and_is_no_covariate(tmp_path, dtype, bands):
    layers = np.array([*[np.where(HALF, 30, 0)] * bands, 255 * HALF], dtype)
    with rasterio.open(write_raster(tmp_path / "r.tif", layers), "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
    found = plot_covariates(study(tmp_path, bands="all"))
    np.testing.assert_allclose(found.to_array(), [[30, 30, np.nan]] * bands)


@pytest.mark.parametrize("name", ["gap", "nested", "masked", "warped"])
def test_what_a_virtual_raster_lacks_is_missing(tmp_path, name):
    write_raster(tmp_path / "west.tif", np.full((20, 10), 30, "int16"))
    write_raster(tmp_path / "holed.tif", np.where(HALF, 30, 5).astype("int16"), nodata=5)
    write_vrt(tmp_path / "gap.vrt", ("west.tif", 10))
    write_vrt(tmp_path / "nested.vrt", ("gap.vrt", 20))
    write_vrt(tmp_path / "masked.vrt", ("holed.tif", 20))
    with rasterio.open(tmp_path / "west.tif") as west:
        wide = WarpedVRT(west, transform=west.transform, width=20, height=20)
        (tmp_path / "warped.vrt").write_text(wide.tags(ns="xml:VRT")["xml:VRT"])
    np.testing.assert_allclose(values(tmp_path, f"{name}.vrt"), [30, 30, np.nan])
    (tmp_path / "west.tif").unlink()
    (tmp_path / "holed.tif").unlink()
    assert "Put the files that it refers to" in checked(study(tmp_path, f"{name}.vrt")).problems[0]


@pytest.mark.parametrize(
    ("dtype", "fill"), [("float32", -9999), ("float32", -999.9), ("uint8", 255), ("uint16", 65535)]
)
def test_a_fill_value_is_caught_where_no_sample_looks(tmp_path, dtype, fill):
    pixels = np.full((900, 900), 20, dtype)
    pixels[610, 290] = fill
    write_raster(tmp_path / "r.tif", pixels, pixel=1)
    with pytest.raises(InputError, match=f"Set rasters.r.nodata to {fill}"):
        values(tmp_path, plots=[(290, 290)])
    assert values(tmp_path, plots=[(290, 290)], nodata=fill) == pytest.approx([20])


@pytest.mark.parametrize(("value", "other"), [(255, 240), (255, 0), (-99, -80), (9999, 8000)])
def test_such_a_value_among_its_like_is_true(tmp_path, value, other):
    write_raster(tmp_path / "r.tif", np.where(HALF, value, other).astype("int16"))
    np.testing.assert_allclose(values(tmp_path)[::2], [value, other])
