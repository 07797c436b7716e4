"""How much a plot's tallied shares change between visits, at which most stems are the same."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.totals_first.model.terms import Visits

# Without pairs of visits, and before they outweigh it, the stems are taken to renew by this a year.
_USUAL_TURNOVER = 0.02


class Changes(NamedTuple):
    """A pair's log likelihood is s·Δf − Δf'PΔf/2, for the change Δf in its fields."""

    pairs: NDArray[np.int64]  # (pair, 2): an earlier and a later visit
    slopes: NDArray  # s (pair, field)
    precisions: NDArray  # P (pair, field, field)


def _pairs(stems: NDArray, visits: Visits) -> tuple[NDArray, NDArray]:
    """(pair, 2), and each pair's years over its stems, to which a change's variance is in scale."""
    later = np.flatnonzero((visits.before >= 0) & (stems > 0) & (stems[visits.before] > 0))
    pairs = np.column_stack([visits.before[later], later])
    return pairs, visits.gap_years[later] * (1 / stems[pairs]).sum(axis=1)


def turnover(counts: NDArray, visits: Visits) -> float:
    """The yearly rate at which the tallies (kind, plot) of one plot become independent."""
    stems = counts.sum(axis=0)
    (pairs, spans), shares = _pairs(stems, visits), counts / np.maximum(stems, 1)
    changed = (np.diff(shares[:, pairs], axis=-1)[..., 0] ** 2).sum(axis=0) / spans
    mixed = (1 - (shares**2).sum(axis=0)) * stems / np.maximum(stems - 1, 1)
    return float((changed.sum() + _USUAL_TURNOVER) / (mixed[pairs].mean(axis=1).sum() + 1))


def share_changes(counts: NDArray, exposure: NDArray, loadings: NDArray, visits: Visits) -> Changes:
    """From the tallies and their exposures (group, class, plot), and c (field, group, class).

    Two tallies of one plot differ far less than independent ones would. So the likelihood of their
    contrast, given their sum, is raised to the power that the scatter of such contrasts calls for.
    It is expanded to the second order, which makes it normal in the fields. Species turn over more
    slowly than sizes, so the groups have one power, and the classes within them another.
    """
    pairs, _ = _pairs(counts.sum(axis=(0, 1)), visits)
    both = counts[..., pairs] * exposure[..., pairs].min(-1, keepdims=True) / exposure[..., pairs]
    is_kept = (both.sum(axis=(0, 1)) >= 1).all(axis=1)
    pairs, both = pairs[is_kept], both[:, :, is_kept]
    stems = both.sum(axis=(0, 1))
    spans = visits.gap_years[pairs[:, 1]] * (1 / stems).sum(axis=1)
    shares, change = (both / stems).mean(axis=-1), np.diff(both / stems)[..., 0]
    of_group = shares.sum(axis=1)
    by_group = np.einsum("rij,ijp->pri", loadings, shares) / (of_group.T[:, None] + 1e-12)
    mean = np.einsum("pri,ip->pr", by_group, of_group)
    squares = np.einsum("pri,psi,ip->prs", by_group, by_group, of_group)
    products = np.einsum("rij,sij->ijrs", loadings, loadings)
    between = np.einsum("pri,ip->pr", by_group, change.sum(axis=1))
    parts = (
        (between, squares - mean[:, :, None] * mean[:, None]),
        (
            np.einsum("rij,ijp->pr", loadings, change) - between,
            np.tensordot(shares, products, ([0, 1], [0, 1])) - squares,
        ),
    )
    size = np.maximum(stems.mean(axis=1), 2)[:, None, None]
    slopes, precisions = np.zeros(mean.shape), np.zeros(squares.shape)
    for moved, covariance in parts:
        covariance = covariance * size / (size - 1)
        scatter, spread = np.sum(moved**2 / spans[:, None]), np.einsum("prr->", covariance)
        power = (spread + 1) / (scatter + _USUAL_TURNOVER) / spans
        slopes += power[:, None] * moved
        precisions += power[:, None, None] * covariance
    return Changes(pairs, slopes, precisions)
