from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree

from standtable.files.layout import Layout
from standtable.inventory.tally import tally
from standtable.simulation import layout
from standtable.simulation.clouds import ground_elevation_m, write_cloud
from standtable.simulation.cruise import write_cruise
from standtable.simulation.example import example_site
from standtable.simulation.forest import grow_forest
from standtable.simulation.small import write_small_study
from standtable.stages.example import example_files
from standtable.study.loading import load_study

CONFIG = Path(__file__).parents[2] / "config" / "config.yaml"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example")
    forest = grow_forest(example_site(3), 3)
    write_cruise(out / "example", forest, 3)
    return out, forest


def test_the_units_fill_exactly_the_papers_number_of_cells(example):
    units = gpd.read_file(example[0] / "example" / layout.UNITS_FILE)
    assert units.area.sum() == pytest.approx(layout.boundary().area)
    area = units.union_all()
    west, south, east, north = np.floor(np.array(area.bounds) / 25)
    x, y = (25 * n.ravel() for n in np.mgrid[west : east + 1, south : north + 1])
    cells = shapely.box(x + 1e-4, y + 1e-4, x + 25 - 1e-4, y + 25 - 1e-4)
    assert len(shapely.STRtree(cells).query(area, "intersects")) == 29_571


def test_the_study_file_reads_an_inventory_of_the_papers_size(example):
    study = load_study(CONFIG, out=example[0])
    assert {study.plots.path, study.trees.path, study.stands.path} < set(
        example_files(Layout(example[0]))
    )
    inventory = tally(study)
    assert inventory["count"].shape == (430, 2, 18)
    assert inventory.holdout.sum() == 215
    stems = inventory["count"].isel(plot=~inventory.holdout).sum(["plot", "dbh_class"]).values
    assert stems[0] == pytest.approx(7900, rel=0.04)
    assert stems[1] == pytest.approx(850, rel=0.12)


def test_the_canopy_follows_the_trees_over_uneven_ground(example):
    out, forest = example
    tile = max(layout.cloud_tiles(), key=lambda tile: tile.points)
    write_cloud(out, tile, forest, layout.flown_area(), 3)
    cloud = laspy.read(out / tile.name)
    assert len(cloud) == pytest.approx(tile.points, rel=0.01)
    assert cloud.header.parse_crs().to_epsg() == 26919
    x, y, z = (np.array(values)[::7] for values in (cloud.x, cloud.y, cloud.z))
    ground, heights = np.array(cloud.classification)[::7] == 2, z - ground_elevation_m(x, y)
    assert np.ptp(z[ground]) > 10
    assert np.abs(heights[ground]).max() < 0.02
    distance, tree = KDTree(forest.trees[["x", "y"]]).query(np.column_stack([x, y]))
    on_top = (distance < 1) & (heights > 10)
    assert np.corrcoef(heights[on_top], forest.trees.height_m.values[tree[on_top]])[0, 1] > 0.6
    assert heights[distance > 8].max() < 11


def test_a_small_study_depends_on_its_seed_alone(tmp_path):
    paths = [
        write_small_study(tmp_path / name, seed)
        for name, seed in zip("abc", (1, 1, 2), strict=True)
    ]
    clouds = sorted(paths[0].parent.glob("lidar/*.laz"))
    assert len(clouds) == 4
    for name in ("trees.csv", f"lidar/{clouds[0].name}"):
        first, same, other = ((path.parent / name).read_bytes() for path in paths)
        assert first == same != other
    assert tally(load_study(paths[0]))["count"].shape == (30, 2, 3)
    plots = shapely.multipoints(pd.read_csv(paths[0].parent / "plots.csv")[["x", "y"]].values)
    with laspy.open(clouds[-1]) as far:
        assert shapely.box(*far.header.mins[:2], *far.header.maxs[:2]).distance(plots) >= 100
