import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely

from standtable.files.crs import datum_doubt, horizontal, output_crs, transform, transformer
from standtable.files.polygons import read_polygons
from standtable.study.errors import InputError

DUTCH_GRID = (
    "+proj=sterea +lat_0=52.1561605555556 +lon_0=5.38763888888889 +k=0.9999079 +x_0=155000 "
    "+y_0=463000 +ellps=bessel +units=m"
)
SHIFTED = pyproj.CRS(
    DUTCH_GRID + " +towgs84=565.417,50.3319,465.552,-0.398957,0.343988,-1.8774,4.0725"
).to_wkt("WKT1_GDAL")
WITH_HEIGHTS = f'COMPD_CS["RD and NAP",{SHIFTED},{pyproj.CRS(5709).to_wkt("WKT1_GDAL")}]'
# The grid's origin, the tower at Amersfoort, as the Dutch cadastre publishes it.
ORIGIN, ORIGIN_DEGREES = (155_000.0, 463_000.0), (5.38720621, 52.15517440)


@pytest.mark.parametrize("crs", [SHIFTED, WITH_HEIGHTS], ids=["plain", "compound"])
def test_a_datum_given_by_towgs84_is_shifted(crs):
    found = transform(*np.array([ORIGIN]).T, crs, "EPSG:4326")
    np.testing.assert_allclose(np.ravel(found), ORIGIN_DEGREES, rtol=0, atol=1e-5)


def test_polygons_are_shifted_too(tmp_path):
    circle = shapely.Point(ORIGIN_DEGREES).buffer(1e-4)
    gpd.GeoSeries([circle], crs=4326).to_file(tmp_path / "s.gpkg")
    centre = read_polygons(tmp_path / "s.gpkg", SHIFTED, key="stands.path").centroid[0]
    assert centre.distance(shapely.Point(ORIGIN)) < 1


def test_a_shift_of_nothing_leaves_the_code():
    text = pyproj.CRS(26919).to_wkt("WKT1_GDAL")
    text = text.replace(',AUTHORITY["EPSG","6269"]', ',TOWGS84[0,0,0],AUTHORITY["EPSG","6269"]')
    assert pyproj.CRS(text).is_bound
    assert horizontal(pyproj.CRS(text)).to_epsg() == 26919
    assert transformer(text, "26919") is None


def test_only_an_unknown_datum_is_doubted():
    utm = pyproj.CRS(32631)
    assert "100 m" in datum_doubt(pyproj.CRS(DUTCH_GRID), utm)
    assert datum_doubt(pyproj.CRS(SHIFTED), utm) is None
    assert datum_doubt(pyproj.CRS(28992), utm) is None


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["s.gpkg", "s.shp", "s.geojson"])
@pytest.mark.parametrize("crs", [None, output_crs("local")], ids=["unnamed", "named"])
def test_polygons_on_a_local_grid(tmp_path, name, crs):
    gpd.GeoSeries([shapely.box(0, 0, 40, 20)], crs=crs).to_file(tmp_path / name)
    stands = read_polygons(tmp_path / name, output_crs("local").to_wkt(), key="stands.path")
    assert stands.total_bounds.tolist() == [0, 0, 40, 20]


def test_a_local_grid_matches_no_place_on_earth():
    with pytest.raises(InputError, match="local grid cannot be matched with WGS 84"):
        transformer("EPSG:4326", "local")
