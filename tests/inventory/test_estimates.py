import numpy as np
import pytest
import xarray as xr
from scipy import stats

from standtable.inventory.clusters import sampling_units
from standtable.inventory.estimates import plot_estimates, plot_totals

STEM_M2 = np.pi * 0.1**2


def inventory_of(counts, area_ha, points=None, **by_plot):
    """One group, with a class for each column of `counts`; every stem is 20 cm."""
    counts = np.reshape(counts, (len(counts), -1))
    area_ha = np.broadcast_to(np.transpose(area_ha), counts.T.shape).T
    points = np.arange(2.0 * len(counts)).reshape(-1, 2) if points is None else points
    plot, size = np.nonzero(counts)
    names, table = np.array([f"P{k}" for k in range(len(counts))]), ("plot", "group", "dbh_class")
    return xr.Dataset(
        {
            "count": (table, counts[:, None]),
            "exposure_ha": (table, area_ha[:, None]),
            "easting_m": ("plot", points[:, 0]),
            "northing_m": ("plot", points[:, 1]),
            "stem_plot": ("stem", names[plot]),
            "stem_group": ("stem", 0 * plot),
            "stem_class": ("stem", size),
            "stem_dbh_cm": ("stem", np.full(len(plot), 20.0)),
            "stem_trees_per_ha": ("stem", (counts / area_ha)[plot, size]),
            **{name: ("plot", values) for name, values in by_plot.items()},
        },
        {"plot": names, "group": ["fir"]},
    )


def trees(inventory, **options):
    found = plot_estimates(inventory, **options).sel(total_group="all", quantity="trees_per_ha")
    return found["mean"].values.squeeze(), found["se"].values.squeeze()


def test_equal_plots_give_the_mean_and_its_usual_error():
    counts = np.array([3, 0, 8, 5, 9])
    inventory = inventory_of(counts, 0.1)
    assert trees(inventory) == pytest.approx((50, stats.sem(10 * counts)))
    totals = plot_totals(inventory.isel(plot=[2, 1])).sel(total_group="fir")
    np.testing.assert_allclose(totals, [[80, 80 * STEM_M2], [0, 0]])


@pytest.mark.parametrize("seed", range(3))
def test_unequal_plots_give_the_textbook_ratio_estimate(seed):
    random = np.random.default_rng(seed)
    area = random.uniform(0.001, 0.07, 20)
    counts = random.poisson(400 * area)
    ratio = counts.sum() / area.sum()
    error = np.std(counts - ratio * area, ddof=1) / np.sqrt(20) / area.mean()
    assert trees(inventory_of(counts, area)) == pytest.approx((ratio, error))


def test_each_part_of_a_nested_plot_has_its_own_area():
    areas = [[1e-9, 0.06], [0.005, 0.06], [0.005, 0.03]]
    inventory = inventory_of([[0, 6], [4, 9], [6, 0]], areas)
    assert trees(inventory)[0] == pytest.approx(10 / 0.01 + 15 / 0.15)


def test_a_cluster_counts_as_one_unit():
    random = np.random.default_rng(1)
    centres = 1000.0 * np.indices((3, 4)).reshape(2, -1).T
    points = (centres[:, None] + [[0, 0], [0, 40], [40, 0], [40, 40]]).reshape(-1, 2)
    counts = random.poisson(np.repeat(random.uniform(5, 60, 12), 4))
    inventory = inventory_of(counts, 0.1, points)
    assert trees(inventory)[1] == pytest.approx(stats.sem(10 * counts.reshape(12, 4).mean(axis=1)))
    assert len(set(sampling_units(inventory_of(counts, 0.1, random.random((48, 2)) * 900)))) == 48


def test_a_plot_counts_once_at_its_nearest_visit_and_not_if_it_was_chosen():
    visits = {"plot_id": list("aabbc"), "year": [2000.0, 2010, 2002, 2012, 2005]}
    inventory = inventory_of([1, 2, 3, 4, 9], 1.0, **visits)
    assert trees(inventory) == pytest.approx((5, stats.sem([2, 4, 9])))
    assert trees(inventory, year=2006)[0] == pytest.approx((2 + 3 + 9) / 3)
    inventory["chosen"] = inventory["plot_id"] == "c"
    assert trees(inventory) == pytest.approx((3, 1))


def test_a_stand_needs_one_plot_for_a_mean_and_two_for_an_error():
    subsets = [np.array(rows, int) for rows in ([], [1], [0, 2])]
    means, errors = trees(inventory_of([1, 2, 5], 1.0), subsets=subsets)
    np.testing.assert_allclose([means, errors], [[np.nan, 2, 3], [np.nan, np.nan, 2]])
