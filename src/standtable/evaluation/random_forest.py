"""A random forest of scikit-learn's regression trees: 500, with leaves of 3 and a third of the
columns at each split.

The trees are bagged here. That draws a plot with all its visits, so that no visit predicts another
out of bag. It also keeps no tree, and takes a third of `RandomForestRegressor`'s time on 100 plots.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from standtable.files.crs import Floats
from standtable.kernels.randomness import stream

TREES, LEAF, SHARE_OF_COLUMNS = 500, 3, 1 / 3
_MOST_PLOTS_A_TREE, _MOST_COMPONENTS = 2000, 64


def forest_predictions(
    known: Floats,
    table: Floats,
    values: Floats,
    plots: NDArray[np.intp],
    weights: Floats,
    new: Floats,
    left_out: NDArray[np.intp],
    seed: int,
) -> tuple[Floats, Floats]:
    """`values` as predicted for the rows `left_out`, out of bag, and at the features `new`.

    The trees split the features `known` so as to explain `table`. `plots` numbers each row's plot.
    """
    import sklearn
    from sklearn.tree import DecisionTreeRegressor

    random, table = stream(seed, "random forest"), _components(table)
    places = np.ascontiguousarray(np.concatenate([known[left_out], new]), np.float32)
    known, count = np.ascontiguousarray(known, np.float32), plots.max() + 1
    tree = DecisionTreeRegressor(
        min_samples_leaf=LEAF,
        max_features=SHARE_OF_COLUMNS,
        random_state=np.random.RandomState(random.integers(2**32)),
    )
    sums, votes = np.zeros((len(places), values.shape[1])), np.zeros((len(places), 1))
    for _ in range(TREES):
        drawn = random.integers(count, size=min(count, _MOST_PLOTS_A_TREE))
        weight = np.bincount(drawn, minlength=count)[plots] * weights
        rows = np.flatnonzero(weight)
        with sklearn.config_context(skip_parameter_validation=True):
            nodes = tree.fit(known[rows], table[rows], weight[rows], check_input=False).tree_
        leaves = nodes.apply(known[rows])
        shares = weight[rows] / nodes.weighted_n_node_samples[leaves]
        members = sparse.csc_array(
            (shares, leaves, np.arange(len(rows) + 1)), (nodes.node_count, len(rows))
        )
        unseen = np.append(weight[left_out] == 0, np.ones(len(new)))[:, None]
        sums += unseen * (members @ values[rows])[nodes.apply(places)]
        votes += unseen
    means = sums / np.maximum(votes, 1)
    return means[: len(left_out)], means[len(left_out) :]


def _components(table: Floats) -> Floats:
    """A tree's time grows with its outputs, and a rotation of them changes no split."""
    if table.shape[1] <= _MOST_COMPONENTS:
        return np.ascontiguousarray(table)
    directions = np.linalg.eigh(np.cov(table, rowvar=False))[1]
    return table @ directions[:, -_MOST_COMPONENTS:]
