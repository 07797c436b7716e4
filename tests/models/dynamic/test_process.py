import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dense_reference import matern
from standtable.models.correlation import RANGE_MULTIPLE, correlation, decay_bounds
from standtable.models.dynamic import process as process_module
from standtable.models.dynamic.process import tabulate
from standtable.models.dynamic.recursion import whiten
from standtable.models.neighbours import earlier_neighbours, max_min_order


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("earlier", [0, 5])
def test_each_point_in_max_min_order_is_the_farthest_left(seed, earlier):
    random = np.random.default_rng(seed)
    points, after = random.uniform(0, 100, (600, 2)), random.uniform(0, 100, (earlier, 2))
    order = max_min_order(points, after if earlier else None)
    assert sorted(order) == list(range(600))
    distances = cdist(points[order], np.vstack([after, points[order]]))
    for position in range(0 if earlier else 1, 600, 7):
        assert distances[position:, : earlier + position].min(axis=1).argmax() == 0


def test_neighbours_are_the_nearest_earlier_points():
    points = np.random.default_rng(1).uniform(0, 100, (300, 2)) ** 2
    for index, row in enumerate(earlier_neighbours(points, 6)):
        nearest = np.argsort(cdist(points[[index]], points[:index])[0])[:6]
        assert list(row) == [*nearest, *[-1] * (6 - len(nearest))]


@pytest.mark.parametrize("kind", RANGE_MULTIPLE)
def test_correlation_is_matern_and_falls_to_a_twentieth_at_the_range(kind):
    scaled = np.linspace(0, 9, 30)
    np.testing.assert_allclose(correlation(kind, scaled), matern(kind, scaled), atol=1e-9)
    assert matern(kind, RANGE_MULTIPLE[kind]) == pytest.approx(0.05, abs=3e-4)


@pytest.mark.parametrize("kind", RANGE_MULTIPLE)
@pytest.mark.parametrize("range_m", [(100, 400), (20, 3000)])
def test_the_tabulated_recursion_is_the_one_solved_for_each_decay(kind, range_m):
    random = np.random.default_rng(2)
    sites = random.uniform(0, 1000, (80, 2))
    sites = sites[max_min_order(sites)]
    bounds = decay_bounds(kind, range_m)
    process = tabulate(sites, np.arange(80), kind, bounds, 15)
    decays = np.geomspace(*bounds, 17)
    z, fields = random.standard_normal((17, 80)), np.zeros((17, 80))
    for decay, noise, field in zip(decays, z, fields, strict=True):
        covariance = matern(kind, decay * cdist(sites, sites)) + 1e-9 * np.eye(80)
        for site in range(80):
            near = np.argsort(cdist(sites[[site]], sites[:site])[0])[:15]
            weights = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, site])
            spread = np.sqrt(covariance[site, site] - weights @ covariance[near, site])
            field[site] = weights @ field[near] + spread * noise[site]
    errors = whiten(process, decays, fields) - z
    assert np.sqrt(np.mean(errors**2, axis=1)).max() < 0.01


def test_numbering_many_sites_for_the_cache_leaves_the_process_as_it_is(monkeypatch):
    random = np.random.default_rng(3)
    sites = random.uniform(0, 1000, (1500, 2))
    given = sites[max_min_order(sites)], np.arange(1500), "exponential", (0.003, 0.03), 8
    renumbered = tabulate(*given)
    monkeypatch.setattr(process_module, "_SITES_IN_CACHE", 1500)
    plain = tabulate(*given)
    decays, fields = np.array([0.004, 0.02]), random.standard_normal((2, 1500))
    np.testing.assert_allclose(
        whiten(renumbered, decays, fields)[:, renumbered.plot_site],
        whiten(plain, decays, fields),
        atol=1e-9,
    )
    assert (renumbered.neighbours < np.arange(1500)[:, None]).all()
    hops = [
        np.hypot(*np.diff(given[0][own.site_plot[1000:]], axis=0).T) for own in (renumbered, plain)
    ]
    assert np.median(hops[0]) < np.median(hops[1]) / 4
