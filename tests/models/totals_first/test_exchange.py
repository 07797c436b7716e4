"""The move among the patch and the spatial terms, against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from oracles.totals_first.forests import design_of, made_up_forest
from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.exchange import CompositionExchange, TotalsExchange
from standtable.models.totals_first.inference.pairs import Pair, Steps
from standtable.models.totals_first.inference.totals import Totals
from standtable.models.totals_first.model.terms import CompositionNugget, Layout, Space

SITES, CHAINS = 10, 2000


def steps_of(covariances):
    """Every site is given all the earlier ones. A diagonal covariance is the patch's."""
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
    spread = 1 / np.diagonal(whiteners, axis1=1, axis2=2)
    weights = [own for own in np.tril(-whiteners * spread[..., None], -1) if own.any()]
    neighbours = np.tril(np.tile(np.arange(SITES, dtype=np.uint32), (SITES, 1)), -1)
    parts = np.stack(weights, axis=1), spread.T
    return Steps(neighbours, *(np.array(own, np.float32, order="C") for own in parts))


@pytest.mark.parametrize(("shorter_m", "noise"), [(1e-9, 0), (1e-9, 0.5), (30, 0)])
def test_a_pair_keeps_the_joint_draw_of_its_scales_and_values(shorter_m, noise):
    random = np.random.default_rng(0)
    apart = cdist(*[random.uniform(0, 100, (SITES, 2))] * 2)
    covariances = np.exp(-apart / np.array([shorter_m, 200])[:, None, None])
    roots, pair = (
        np.linalg.cholesky(covariances),
        Pair(steps_of(covariances), np.arange(CHAINS)),
    )
    scales = np.abs(random.standard_normal((2, CHAINS)))
    values = (roots @ random.standard_normal((2, SITES, CHAINS)) * scales[:, None]).swapaxes(0, 1)
    misses = noise * random.standard_normal((SITES, CHAINS))
    surrogate = (misses / noise**2, np.full(misses.shape, noise**-2)) if noise else None
    turns = np.full(CHAINS, 0.5)
    moved = pair.move(scales, values, surrogate, lambda own: -(own**2).sum(1) / 2, turns, random)

    assert np.median(np.abs(moved.scales - scales)) > 0.05
    standard = np.linalg.solve(roots, moved.values.swapaxes(0, 1)) / moved.scales[:, None]
    misses += values.sum(axis=1) - moved.values.sum(axis=1)
    for term in range(2):
        assert stats.kstest(moved.scales[term], stats.halfnorm.cdf).pvalue > 0.001
        assert stats.kstest((standard[term] ** 2).sum(0), stats.chi2(SITES).cdf).pvalue > 0.001
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(noise, rel=0.02, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "move"), [(Totals, TotalsExchange), (Composition, CompositionExchange)]
)
def test_the_move_hands_back_the_fields_that_it_made(kind, move):
    random = np.random.default_rng(1)
    inventory, covariates = made_up_forest(random, years=(2001, 2009), treeless=2)
    # Two plots share a site, and one changes its size.
    for name in ("easting_m", "northing_m"):
        inventory[name][6:8] = inventory[name][8]
    inventory["exposure_ha"][11] *= 2
    design = design_of(inventory, covariates, flight_year=2006)
    part = kind(design, Layout(design))
    exchange, (leading, typical) = move(part, design, Layout(design)), part.start(random)
    approximation = part.approximate(typical)
    density, turns = (
        part.density(approximation),
        np.full((len(exchange.pairs), exchange.blocks), 0.3),
    )
    start = point = density(part.position(approximation, leading, None, random))
    for _ in range(5):
        leading, found, _ = exchange.move(approximation, point, turns, random)
        point = density(part.position(approximation, leading, found, random))
        np.testing.assert_allclose(point.intermediates.coefficients, found.coefficients, atol=1e-3)
    before, after = (part.parameters(own.position)["scale"] for own in (start, point))
    moves = [
        isinstance(term, Space | CompositionNugget) and not term.changes
        for term in Layout(design).terms
    ]
    changed = ~np.isclose(before, after)
    assert changed.any(axis=1).tolist() == moves[: len(before)]
