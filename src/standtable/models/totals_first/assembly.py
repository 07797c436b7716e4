"""From a design to the arrays that the kernels take."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from standtable.models.neighbours import earlier_neighbours
from standtable.models.totals_first.layout import Layout
from standtable.models.totals_first.space import conditional, neighbour_count
from standtable.models.totals_first.terms import Terms

if TYPE_CHECKING:
    import xarray as xr


def whitener(weights: NDArray, before: NDArray, kept: NDArray) -> sparse.csr_array:
    """Makes standard a noise of precision `weights`, of which each visit has `kept` the last's."""
    root, later = np.sqrt(weights), np.flatnonzero(before >= 0)
    fresh = np.sqrt(1 - np.where(before >= 0, kept, 0) ** 2)
    carried = -(kept / fresh)[later] * root[before[later]]
    links = sparse.coo_array((carried, (later, before[later])), shape=(len(root), len(root)))
    return sparse.csr_array(sparse.diags_array(root / fresh) + links)


def assemble_terms(
    design: "xr.Dataset", layout: Layout, centring: NDArray, dtype: DTypeLike
) -> Terms:
    """All but the patches."""
    terms = [term for term in layout.terms if term.kind != "patch"]
    nodes, factors = (part[:, : len(terms) - len(layout.dense)] for part in layout.plot_nodes)
    spaces = layout.of_kind("space")
    sites = np.column_stack([design["site_easting_m"].values, design["site_northing_m"].values])
    earlier = earlier_neighbours(sites, neighbour_count(design) if spaces else 1)
    solved = conditional(sites, sites, earlier, design["range_m"].values)

    def by_site(parts: list[NDArray], *shape: int) -> NDArray:
        return np.concatenate([np.empty((0, *shape)), *parts], dtype=dtype)

    sizes = [term.at.stop - term.at.start for term in terms]
    neighbours = [term.at.start + np.maximum(earlier, 0) for term in spaces]
    return Terms(
        np.repeat(np.arange(len(terms)), np.array(sizes, int)),
        np.array(layout.plot_basis(), dtype, order="C"),
        np.array(nodes, np.uint32, order="C"),
        np.array(factors, dtype, order="C"),
        int(spaces[0].at.start) if spaces else 0,
        np.array(neighbours, np.uint32).reshape(-1, earlier.shape[1]),
        by_site([solved.weights[term.which] for term in spaces], earlier.shape[1]),
        by_site([solved.spread[term.which] for term in spaces]),
        np.array([centring / centring.sum()], dtype),
    )
