"""A whole fit in one process, without the workflow."""

import tempfile
from pathlib import Path

import xarray as xr

from standtable.models.posterior import build_posterior, label_draws
from standtable.sampling.chains import Chains
from standtable.sampling.gate import diagnose, explain_failure, failing
from standtable.study.errors import InputError
from standtable.study.model_keys import Mcmc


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
