"""The jobs that fit a model."""

import logging
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from standtable.commands.jobs.job import Job
from standtable.commands.planning.fit import FitFiles
from standtable.files.atomic import read_json, replacing, write_json, write_text
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.files.output_tables import write_table
from standtable.models.posterior import build_posterior, label_draws
from standtable.sampling.chains import Chains
from standtable.sampling.gate import diagnose, explain_failure, failing
from standtable.study.errors import InputError
from standtable.study.model_keys import Model

_log = logging.getLogger(__name__)


def design(job: Job, fit: str) -> None:
    # Only this job needs their libraries.
    from standtable.inventory.exposure import fold_exposure
    from standtable.models.design import build_design

    model, plots = Model.model_validate(job.arguments["model"]), job.arguments["plots"]
    inventory = read_dataset(job.layout.inventory)
    covariates = read_dataset(job.layout.plot_covariates) if model.all_covariates else None
    if plots == "refit":
        chosen = np.ones(inventory.sizes["plot"], bool)
    elif plots:
        fold = int(plots.removeprefix("fold"))
        chosen = inventory["fold"].values != fold
        inventory["exposure_ha"] = fold_exposure(inventory, fold)
    else:
        chosen = ~inventory["holdout"].values
    built = build_design(
        job.arguments["name"], model, job.study.priors, inventory, covariates, chosen
    )
    built.attrs["waveform"] = job.arguments["waveform"]
    write_dataset(FitFiles(job.layout, fit).design, built)


def adopt(job: Job, fit: str) -> None:
    with replacing(job.layout.posterior(fit)) as partial_copy:
        shutil.copyfile(job.arguments["path"], partial_copy)


def chain(job: Job, fit: str, length: str, number: str) -> None:
    chains = _chains(job, fit)
    chains.advance(
        int(number), int(length), partial(job.progress.iterations, f"{fit}, chain {number}")
    )
    write_text(FitFiles(job.layout, fit).reached(length, number), chains.fingerprint)


def gate(job: Job, fit: str, length: str) -> None:
    chains, mcmc = _chains(job, fit), job.study.mcmc
    draws = chains.read(int(length))
    diagnostics = diagnose(label_draws(chains.design, draws))
    short = failing(diagnostics, mcmc)
    _log.info("%d of %d parameters fall short", len(short), len(diagnostics))
    _log.info("%d divergent trajectories", np.sum(draws.get("diverging", 0)))
    if len(short) and int(length) == mcmc.lengths[-1]:
        kept = _write_results(job, fit, chains, int(length), diagnostics, converged=False)
        failure = explain_failure(fit, diagnostics, mcmc, int(length))
        raise InputError(f"{failure}\nThe draws and their diagnostics are kept in {kept}.")
    verdict = {"passed": short.empty, "diagnostics": diagnostics.to_dict("list")}
    write_json(FitFiles(job.layout, fit).verdict(length), verdict)


def posterior(job: Job, fit: str) -> None:
    for length in job.study.mcmc.lengths:
        verdict = read_json(FitFiles(job.layout, fit).verdict(length))
        if verdict["passed"]:
            break
    diagnostics = pd.DataFrame(verdict["diagnostics"])
    _write_results(job, fit, _chains(job, fit), length, diagnostics, converged=True)


def _chains(job: Job, fit: str) -> Chains:
    files = FitFiles(job.layout, fit)
    return Chains(read_dataset(files.design), job.study.mcmc, job.study.seed, files.folder)


def _write_results(
    job: Job, fit: str, chains: Chains, length: int, diagnostics: pd.DataFrame, converged: bool
) -> Path:
    write_dataset(job.layout.posterior(fit), build_posterior(chains, length, converged))
    write_table(job.layout.diagnostics(fit), diagnostics)
    return job.layout.posterior(fit).parent.absolute()
