"""A whole fit in one process, without the workflow."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.model.design import build_design
from standtable.sampling.chains import Chains
from standtable.sampling.convergence import diagnose, explain_failure, failing
from standtable.sampling.fit import Fit
from standtable.sampling.posterior import build_posterior, label_draws
from standtable.study.errors import InputError
from standtable.study.model_keys import Mcmc
from standtable.study.schema import Study


def sample_posterior(design: xr.Dataset, mcmc: Mcmc, seed: int) -> xr.DataTree:
    """Run the chains, doubling them until they pass the gate."""
    with tempfile.TemporaryDirectory(prefix="standtable-") as folder:
        chains = Chains(design, mcmc, seed, Path(folder))
        for length in mcmc.lengths:
            for chain in range(mcmc.chains):
                chains.advance(chain + 1, length)
            diagnostics = diagnose(label_draws(design, chains.read(length)))
            if failing(diagnostics, mcmc).empty:
                return build_posterior(chains, length, converged=True)
    raise InputError(explain_failure(design.attrs["name"], diagnostics, mcmc, length))


def fit_model(
    study: Study,
    name: str,
    inventory: xr.Dataset,
    covariates: xr.Dataset | None,
    chosen: NDArray[np.bool_] | None = None,
) -> Fit:
    """Fit the study's model `name` to the `chosen` plots: by default, all but the holdout."""
    chosen = ~inventory["holdout"].values if chosen is None else chosen
    design = build_design(name, study.candidates[name], study.priors, inventory, covariates, chosen)
    return Fit.from_tree(sample_posterior(design, study.mcmc, study.seed))
