"""The mix's rows c, through which its fields reach the groups and classes, and α's prior."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import correlation

BLOCKS = ("groups", "sizes", "sizes by group")
SHAPES = 5
# The standard deviations of what the walk leaves free: a group's level, the rise from its first
# class to its last closed one, and the step into an open top.
_LEVEL_SD, _RISE_SD, _TOP_SD = 5.0, 10.0, 3.0


def mix_rows(shares: NDArray, log_diameter: NDArray) -> tuple[NDArray, NDArray]:
    """c (row, group, class) and each row's block, for a forest with these pooled `shares`.

    Rows have a mean of 0 over the stems, and those of a block are uncorrelated over them. Turning
    a block's rows so leaves the model as it is, and lets each be sampled on its own. Of the
    products, which grow with the groups, only those that reach the most stems are kept.
    """
    groups, classes = shares.shape
    length = max(np.ptp(log_diameter) / 2, 1e-9)
    apart = math.sqrt(3) * np.abs(log_diameter[:, None] - log_diameter) / length
    centring = np.eye(classes) - 1 / classes
    sizes, vectors = np.linalg.eigh(centring @ correlation("matern_1.5", apart) @ centring)
    count = min(SHAPES, classes - 1)
    shapes = (vectors * np.sqrt(np.maximum(sizes, 0))).T[::-1][:count]

    def turned(rows: NDArray, kept: int) -> NDArray:
        rows = np.broadcast_to(rows, (len(rows), groups, classes)).reshape(len(rows), shares.size)
        rows = rows - (rows @ shares.ravel())[:, None]
        turn = np.linalg.eigh(rows * shares.ravel() @ rows.T)[1][:, ::-1][:, :kept]
        rows = turn.T @ rows
        largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
        return (rows * np.sign(largest)).reshape(kept, groups, classes)

    contrasts, shapes = (
        turned(np.eye(groups)[:, :, None], groups - 1),
        turned(shapes[:, None], count),
    )
    products = (contrasts[:, None] * shapes).reshape(-1, groups, classes)
    blocks = contrasts, shapes, turned(products, min(len(products), 2 * groups + 1))
    return np.concatenate(blocks), np.repeat(BLOCKS, [len(block) for block in blocks])


class InterceptPrior(NamedTuple):
    """α − offset is normal, with the precision fixed + walk/τ². All are over (group · class)."""

    offset: NDArray[np.float64]
    fixed: NDArray[np.float64]
    walk: NDArray[np.float64]
    steps: int  # The rank of `walk`


def intercept_prior(shares: NDArray, stems: float, bounds_cm: NDArray) -> InterceptPrior:
    """The walk is in stems per centimetre, so the classes may differ in width.

    Adding one number to all of α changes no share. Its mean over the `stems` is held at about 0.
    """
    (groups, classes), widths = shares.shape, np.diff(bounds_cm)
    closed, unit = int(np.isfinite(widths).sum()), np.eye(classes)
    widths = widths[:closed] / widths[:closed].mean() if closed else widths[:0]
    gaps = (widths[1:] + widths[:-1]) / 2
    slopes = np.diff(unit[:closed], axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    free = [(unit[closed - 1] - unit[0]) / _RISE_SD] if closed > 1 else []
    free += [(unit[-1] - unit[-2]) / _TOP_SD] if 0 < closed < classes else []
    within = np.reshape(free, (-1, classes))
    levels = np.kron(np.eye(groups) - 1 / groups, unit.mean(axis=0)) / _LEVEL_SD
    fixed = np.kron(np.eye(groups), within.T @ within) + levels.T @ levels
    offset = np.log(np.r_[widths, widths[-1:] if closed else 1][:classes])
    return InterceptPrior(
        np.tile(offset, groups),
        fixed + stems * np.outer(shares, shares),
        np.kron(np.eye(groups), bends.T @ bends),
        groups * len(bends),
    )
