"""Which model predicts best, when the two totals weigh as much as the counts by class do."""

import numpy as np
import pandas as pd

from standtable.evaluation.totals import TOTALS
from standtable.inventory.estimates import ALL, standard_error


def rank_models(counts: pd.DataFrame, totals: pd.DataFrame, units: pd.Series) -> pd.DataFrame:
    """Each model's `excess` of error over the best's, as a share, with its `se`. The best is first.

    A model's error is the geometric mean of its RMSEs of trees/ha, of basal area and of the counts.
    `counts` is from `score_counts`, `totals` from `gather_totals`; `units` is by plot_id.
    """
    whole = totals[totals["group"] == ALL]
    squares = whole.assign(squared_error=whole["area_ha"] * whole["error"] ** 2)
    parts = [counts, *(squares[squares["quantity"] == quantity] for quantity in TOTALS)]
    by_plot = [
        part.pivot_table("squared_error", "plot_id", "model", "sum", sort=False) + 1e-12
        for part in parts
    ]
    logs = pd.concat([np.log(part.sum()) for part in by_plot], axis=1).mean(axis=1) / 2
    # To first order, the error of a log of a sum is that of the plots' shares in the sum.
    shares = pd.concat([part / part.sum() for part in by_plot]).groupby("plot_id").mean() / 2
    best, order = logs.idxmin(), logs.sort_values(kind="stable").index
    gaps = shares[order].sub(shares[best], axis=0)
    ratio = np.exp(logs[order] - logs[best]).to_numpy()
    se = ratio * standard_error(gaps.to_numpy(), units[gaps.index].to_numpy())
    return pd.DataFrame({"model": order, "excess": ratio - 1, "se": se})
