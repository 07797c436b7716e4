"""The composition: how a place's stems are shared among the groups i and the classes j.

    a plot's stems ~ Multinomial, with shares ∝ exposure_ij · exp(α_ij + crowns_j + Σ_r c_r,ij f_r)

The fields f reach the groups and classes through the loadings c. A kind of stem is a group and a
class, and arrays over (kind) hold the classes of one group after another.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import correlation
from standtable.models.totals_first.model.crowns import usual_log_shares
from standtable.models.totals_first.model.priors import priors_of
from standtable.models.totals_first.model.terms import Layout
from standtable.models.totals_first.model.turnover import Changes, share_changes

if TYPE_CHECKING:
    import xarray as xr

BLOCKS = ("groups", "sizes", "sizes by group")
SHAPES = 5


def by_kind(variable: "xr.DataArray") -> NDArray:
    """(kind, plot)."""
    return variable.transpose("group", "dbh_class", "plot").values.reshape(
        -1, variable.sizes["plot"]
    )


def tallies(layout: Layout) -> tuple[NDArray, NDArray]:
    """The counts (kind, plot), and the same over their plot's number of visits. Most stems are
    tallied again at each, so a plot's visits together count as one tally."""
    seen = ~layout.design["cut"].values
    counts = by_kind(layout.design["count"]) * seen
    visits = np.bincount(layout.plot_number, seen)[layout.plot_number]
    return counts, np.ascontiguousarray(counts / np.maximum(visits, 1))


def changes(layout: Layout) -> Changes:
    design = layout.design
    exposure_ha = design["exposure_ha"].transpose("group", "dbh_class", "plot").values
    counts, loadings = tallies(layout)[0].reshape(exposure_ha.shape), design["row_loading"].values
    return share_changes(counts, np.maximum(exposure_ha, 1e-100), loadings, layout.visits)


def offsets(layout: Layout) -> NDArray:
    """(kind, plot): the logarithm of the exposure, and what the crowns add."""
    crowns = np.tile(layout.canopy.class_offsets.T, (layout.design.sizes["group"], 1))
    exposure_ha = np.maximum(by_kind(layout.design["exposure_ha"]), 1e-100)
    return np.ascontiguousarray(np.log(exposure_ha) + crowns)


def loadings_of(design: "xr.Dataset") -> NDArray:
    """c (field, kind)."""
    loadings = design["row_loading"].values
    return np.ascontiguousarray(loadings.reshape(len(loadings), design["pooled_share"].size))


def blocks_of(design: "xr.Dataset") -> list[str]:
    """The fields of a block share their scales."""
    return [block for block in BLOCKS if block in design["row_block"].values]


def block_numbers(design: "xr.Dataset") -> NDArray[np.int64]:
    """(field)."""
    return np.array(list(map(blocks_of(design).index, design["row_block"].values)))


def composition_loadings(shares: NDArray, log_diameter: NDArray) -> tuple[NDArray, NDArray]:
    """c (field, group, class) and each field's block, for a forest with these pooled `shares`.

    Loadings have a mean of 0 over the stems, and those of a block are uncorrelated over them.
    Rotating a block so leaves the model as it is, and lets each field be sampled on its own. Of the
    products, which grow with the groups, only those that reach the most stems are kept.
    """
    groups, classes = shares.shape
    length = max(np.ptp(log_diameter) / 2, 1e-9)
    apart = math.sqrt(3) * np.abs(log_diameter[:, None] - log_diameter) / length
    centring = np.eye(classes) - 1 / classes
    sizes, vectors = np.linalg.eigh(centring @ correlation("matern_1.5", apart) @ centring)
    count = min(SHAPES, classes - 1)
    shapes = (vectors * np.sqrt(np.maximum(sizes, 0))).T[::-1][:count]

    def rotated(loadings: NDArray, kept: int) -> NDArray:
        loadings = np.broadcast_to(loadings, (len(loadings), groups, classes)).reshape(
            len(loadings), shares.size
        )
        loadings = loadings - (loadings @ shares.ravel())[:, None]
        rotation = np.linalg.eigh(loadings * shares.ravel() @ loadings.T)[1][:, ::-1][:, :kept]
        loadings = rotation.T @ loadings
        largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1)
        return (loadings * np.sign(largest)).reshape(kept, groups, classes)

    contrasts, shapes = (
        rotated(np.eye(groups)[:, :, None], groups - 1),
        rotated(shapes[:, None], count),
    )
    products = (contrasts[:, None] * shapes).reshape(-1, groups, classes)
    blocks = contrasts, shapes, rotated(products, min(len(products), 2 * groups + 1))
    return np.concatenate(blocks), np.repeat(BLOCKS, [len(block) for block in blocks])


class InterceptPrior(NamedTuple):
    """α − offset is normal, with the precision fixed + walk/τ². All are over (kind)."""

    offset: NDArray[np.float64]
    fixed: NDArray[np.float64]
    walk: NDArray[np.float64]
    steps: int  # The rank of `walk`


def intercept_prior(design: "xr.Dataset", stems: float) -> InterceptPrior:
    """A second-order random walk over each group's closed classes (Rue and Held 2005). It is in
    stems per centimetre, so the classes may differ in width. With crowns it is about their table.

    Adding one number to all of α changes no share. Its mean over the `stems` is held at about 0.
    """
    shares, sizes = design["pooled_share"].values, priors_of(design)
    bounds_cm = np.r_[design["dbh_min_cm"].values, design["dbh_max_cm"].values[-1]]
    (groups, classes), widths = shares.shape, np.diff(bounds_cm)
    closed, unit = int(np.isfinite(widths).sum()), np.eye(classes)
    widths = widths[:closed] / widths[:closed].mean() if closed else widths[:0]
    gaps = (widths[1:] + widths[:-1]) / 2
    slopes = np.diff(unit[:closed], axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    free = [(unit[closed - 1] - unit[0]) / sizes.class_rise_sd] if closed > 1 else []
    free += [(unit[-1] - unit[-2]) / sizes.open_top_sd] if 0 < closed < classes else []
    within = np.reshape(free, (-1, classes))
    levels = np.kron(np.eye(groups) - 1 / groups, unit.mean(axis=0)) / sizes.group_level_sd
    fixed = np.kron(np.eye(groups), within.T @ within) + levels.T @ levels
    offset = np.log(np.r_[widths, widths[-1:] if closed else 1][:classes])
    weight, crowns = usual_log_shares(design)
    offset = (1 - weight) * offset + weight * (crowns - shares.sum(axis=0) @ crowns)
    return InterceptPrior(
        np.tile(offset, groups),
        fixed + stems * np.outer(shares, shares),
        np.kron(np.eye(groups), bends.T @ bends),
        groups * len(bends),
    )
