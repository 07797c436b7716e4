"""What the fitted plots cannot tell, found before sampling."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.study.errors import Findings, InputError
from standtable.study.model_keys import Model


def check_identified(name: str, model: Model, design: xr.Dataset, findings: Findings) -> None:
    classes = design["dbh_class"].values
    for index, group in enumerate(design["group"].values):
        uses = design["uses"].values[index]
        x, counts = design["x"].values[:, uses], design["count"].values[:, index]
        _refuse_collinear(name, x, design["covariate"].values[uses])
        if not counts.any():
            raise InputError(
                f"groups.{group}: no stem of this group stands on a plot that model {name} is "
                "fitted to, so there is nothing to learn it from. Check its species codes, merge "
                "it with another group, or remove it."
            )
        if model.beta == "flat":
            for dbh_class, column in zip(classes, counts.T, strict=True):
                if _likelihood_has_no_peak(x, column):
                    raise InputError(
                        f"models.{name}.beta: a flat prior leaves the posterior improper, because "
                        f"{group} in the class {dbh_class} cm has stems on only "
                        f"{np.count_nonzero(column)} fitted plots. Use beta: random_walk, or "
                        "fewer, wider classes."
                    )
        if len(empty := classes[~counts.any(axis=0)]):
            findings.warnings.append(
                f"Model {name}: the fitted plots have no {group} of {', '.join(empty)} cm, so "
                "those figures lean on the prior and the other classes."
            )


def _refuse_collinear(name: str, x: NDArray[np.float64], labels: NDArray) -> None:
    _, sizes, directions = np.linalg.svd(x, full_matrices=False)
    if sizes[-1] < 1e-5 * sizes[0]:
        involved = labels[np.abs(directions[-1]) > 1e-3]
        raise InputError(
            f"models.{name}.covariates: {', '.join(involved)} are collinear on the fitted plots: "
            "one follows from the rest. Leave one of them out."
        )


def _likelihood_has_no_peak(x: NDArray[np.float64], counts: NDArray) -> bool:
    """Whether some direction of β lowers λ on plots without stems, and changes it on no other."""
    from scipy.optimize import linprog  # Slow to import, and only flat priors need it.

    empty, stocked = x[counts == 0], x[counts > 0]
    if not len(stocked):
        return True
    if np.linalg.matrix_rank(stocked) == x.shape[1]:
        return False
    found = linprog(
        empty.sum(axis=0), empty, np.zeros(len(empty)), stocked, np.zeros(len(stocked)), (-1, 1)
    )
    return bool(found.fun < -1e-7)
