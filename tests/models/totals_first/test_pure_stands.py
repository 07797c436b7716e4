"""The move of pure stands' effects, against importance sampling from their prior."""

import numpy as np
from scipy.special import log_softmax, softmax

from oracles.totals_first import dense
from oracles.totals_first.forests import pure_forest
from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.pure_stands import PureStands
from standtable.models.totals_first.model.terms import Layout, Stand

SCALE = 12


def chain(design, moves):
    """Its first point, and what each move found."""
    layout, random = Layout(design), np.random.default_rng(0)
    part, term = Composition(design, layout), layout.of_kind(Stand)[0]
    leading, typical = part.start(random)
    leading[3 * layout.terms.index(term)] = SCALE / 24
    approximation, move = part.approximate(typical), PureStands(part, layout, term)
    density = part.density(approximation)
    points = [density(part.position(approximation, leading, None, random))]
    for _ in range(moves):
        found = move.move(points[-1], random)
        points.append(density(part.position(approximation, leading, found, random)))
    return term, [point.intermediates for point in points]


def test_the_stands_effects_follow_their_posterior_given_all_else():
    design = pure_forest()
    term, found = chain(design, 2500)
    drawn = np.array([own.coefficients[term.at, :2] for own in found[100:]])

    tried = np.random.default_rng(1).normal(0, SCALE, (100_000, 4, 2))
    change = (tried - found[0].coefficients[term.at, :2])[:, design["plot_stand"].values]
    counts = design["count"].values.reshape(design.sizes["plot"], -1)
    loadings = design["row_loading"].values.reshape(design.sizes["row"], -1)
    logits = dense.mix_log_shares(design, found[0].alpha, found[0].f) + change @ loadings[:2]
    alpha = found[0].alpha + np.average(change, 1, counts.sum(axis=1)) @ loadings[:2]
    basis = dense.intercept_basis(design)
    standard = np.linalg.solve(np.hstack([basis.free, basis.walk]), (alpha - basis.mean).T)
    log_weights = (counts * log_softmax(logits, 2)).sum(axis=(1, 2)) - (standard**2).sum(0) / 2
    weights = softmax(log_weights)
    assert 1 / (weights**2).sum() > 150

    for of in (lambda own: own, np.abs, lambda own: np.abs(own.mean(axis=1))):
        np.testing.assert_allclose(
            of(drawn).mean(axis=0), np.tensordot(weights, of(tried), 1), atol=0.12 * SCALE
        )


def test_a_plot_that_changed_its_stand_holds_both_stands_still():
    design = pure_forest(years=(2001, 2009))
    both = design["plot_stand"].values[0], (design["plot_stand"].values[0] + 1) % 4
    design["plot_stand"][1] = both[1]
    term, found = chain(design, 30)
    moved = np.ptp([own.coefficients[term.at, :2] for own in found], axis=0).max(axis=1) > 0.1
    assert moved.tolist() == [stand not in both for stand in range(4)]
