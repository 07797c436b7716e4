"""The likelihood of a change in shares, between visits at which most stems are the same."""

import numpy as np
import pytest
from scipy.special import softmax

from standtable.models.totals_first.model.terms import Visits
from standtable.models.totals_first.model.turnover import share_changes

# One field for the groups, and one for the sizes
LOADINGS = np.array([[[1.0, 1, 1], [0, 0, 0]], [[-1, 0, 1], [-1, 0, 1]]])


def changes_of(first, second, exposure=1.0):
    """The tallies are (plot, group, class), five years apart."""
    counts, plots = np.moveaxis(np.concatenate([first, second]), 0, -1), len(first)
    visits = Visits(np.r_[np.full(plots, -1), np.arange(plots)], np.repeat([0.0, 5], plots))
    return share_changes(counts, np.broadcast_to(exposure, counts.shape), LOADINGS, visits)


def renewed(change, renewal=0.15, plots=4000, stems=12):
    """Each plot has its own mix. Its new stems are such that its logits move by `change`."""
    random = np.random.default_rng(0)
    logits = random.normal(0, 0.8, (plots, 6))
    before, after = softmax(logits, 1), softmax(logits + change @ LOADINGS.reshape(2, -1), 1)
    first = random.multinomial(stems, before)
    kept = random.binomial(first, 1 - renewal)
    fresh = np.maximum(after - (1 - renewal) * before, 0)
    second = kept + random.multinomial(stems - kept.sum(1), fresh / fresh.sum(1, keepdims=True))
    return first.reshape(-1, 2, 3), second.reshape(-1, 2, 3)


def test_the_likeliest_change_is_the_true_one():
    _, slopes, precisions = changes_of(*renewed(np.array([0.1, -0.06])))
    found = np.linalg.solve(precisions.sum(axis=0), slopes.sum(axis=0))
    np.testing.assert_allclose(found, [0.1, -0.06], atol=0.015)


@pytest.mark.parametrize("renewal", [0.05, 0.4])
def test_the_slopes_scatter_as_the_curvature_says(renewal):
    _, slopes, precisions = changes_of(*renewed(np.zeros(2), renewal))
    np.testing.assert_allclose(slopes.var(axis=0), np.diag(precisions.mean(axis=0)), rtol=0.1)


def test_a_class_that_was_tallied_on_twice_the_area_has_not_changed():
    first = np.array([[[4, 2, 1], [3, 0, 2]]])
    exposure = np.array([[1.0, 2], [1, 1], [1, 1]])
    pairs, slopes, _ = changes_of(first, first * [2, 1, 1], exposure)
    assert pairs.tolist() == [[0, 1]]
    np.testing.assert_allclose(slopes, 0, atol=1e-9)
