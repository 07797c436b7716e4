import numpy as np
import pytest
from scipy import stats

from standtable.kernels.variates import (
    branches,
    fill_normal,
    fill_poisson,
    poisson_quantiles,
    times_gamma,
)


def keys(places, rows=2):
    return branches(np.arange(places, dtype=np.uint64), np.arange(rows, dtype=np.uint64))


def test_normals_are_normal_and_unrelated_along_every_axis():
    z = np.empty((500, 2, 1000), np.float32)
    fill_normal(keys(500), z)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001
    assert (np.abs(z) > 3.5).sum() == pytest.approx(2e6 * stats.norm.sf(3.5), rel=0.2)
    for a, b in ((z[1:], z[:-1]), (z[:, 0], z[:, 1]), (z[..., 1:], z[..., :-1])):
        for power in (1, 2):
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / a.size**0.5
    # Streams that were too even, or too uneven, would show in their own means.
    assert z.mean(axis=2).var() * 1000 == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("mean", [0, 1e-12, 0.01, 0.7, 3, 5.999, 6, 6.5, 9, 20, 150, 5000])
def test_poisson_quantiles_follow_the_distribution_function(mean):
    steps = 200_000
    chances = ((np.arange(steps) + 0.5) / steps).astype(np.float32)
    counts = np.empty(steps, np.int32)
    poisson_quantiles(np.full(steps, mean, np.float32), chances, np.empty_like(chances), counts)
    reached = np.bincount(counts).cumsum() / steps
    assert np.abs(reached - stats.poisson.cdf(np.arange(len(reached)), mean)).max() < 2e-4


def test_poisson_counts_of_mixed_means_are_calibrated():
    random = np.random.default_rng(1)
    means = random.lognormal(1, 2, (100, 2, 1001)).astype(np.float32)
    counts = np.empty(means.shape, np.int32)
    fill_poisson(keys(100), means, counts)
    pit = stats.poisson.cdf(counts, means) - random.random(means.shape) * stats.poisson.pmf(
        counts, means
    )
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 0.001


def test_the_most_extreme_chances_give_sensible_counts():
    means = np.repeat(np.geomspace(1e-6, 1e4, 2000), 2).astype(np.float32)
    chances = np.tile(np.float32([2**-24, 1 - 2**-24]), 2000)
    counts = np.empty(len(means), np.int32)
    poisson_quantiles(means, chances, np.empty_like(means), counts)
    assert (counts >= 0).all()
    assert (counts <= stats.poisson.isf(1e-9, means.astype(float)) + 1).all()


@pytest.mark.parametrize("shape", [0.15, 1, 4, 300, 1e5])
def test_gamma_multipliers(shape):
    shapes = np.tile(np.float32([shape, 2 * shape]), (2, 500))
    values = np.full((100, 2, 1000), 3, np.float32)
    times_gamma(keys(100), shapes, values)
    pit = stats.gamma.cdf(values / 3, shapes, scale=1 / shapes)
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 0.001
