"""Fitting a design: its chains, the gate's verdict on them, and a whole fit in one process."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from standtable.models.form import form_of, model_of
from standtable.models.posterior import build_posterior, gate_entries, label_draws
from standtable.sampling.chains import Chains
from standtable.sampling.gate import diagnose, explain_failure, failing, has_stalled
from standtable.study.errors import InputError
from standtable.study.model_keys import Mcmc


class Verdict(NamedTuple):
    diagnostics: pd.DataFrame
    passed: bool
    failure: str | None
    """What to tell the user, if the chains have not passed and are not to be doubled again."""
    divergences: int


def open_chains(design: xr.Dataset, mcmc: Mcmc, seed: int, folder: Path) -> Chains:
    return Chains(form_of(design), design, mcmc.for_model(model_of(design)), seed, folder)


def judge(chains: Chains, length: int) -> Verdict:
    """Put the first `length` draws of each chain to the gate."""
    design, mcmc, draws = chains.design, chains.mcmc, chains.read(length)
    posterior = label_draws(design, draws)
    diagnostics = diagnose(gate_entries(posterior))
    passed, failure = failing(diagnostics, mcmc).empty, None
    stalled = not passed and has_stalled(gate_entries(posterior), diagnostics, mcmc)
    if stalled or (not passed and length >= mcmc.lengths[-1]):
        name, advice = design.attrs["name"], form_of(design).advice
        failure = explain_failure(name, diagnostics, mcmc, length, stalled, advice)
    divergences = int(draws["diverging"].sum()) if "diverging" in draws else 0
    return Verdict(diagnostics, passed, failure, divergences)


def sample_posterior(design: xr.Dataset, mcmc: Mcmc, seed: int) -> xr.DataTree:
    """Run the chains, doubling them until they pass the gate."""
    with tempfile.TemporaryDirectory(prefix="standtable-") as folder:
        chains = open_chains(design, mcmc, seed, Path(folder))
        for length in chains.mcmc.lengths:
            for chain in range(mcmc.chains):
                chains.advance(chain + 1, length)
            verdict = judge(chains, length)
            if verdict.failure:
                raise InputError(verdict.failure)
            if verdict.passed:
                break
        return build_posterior(chains, length, converged=True)
