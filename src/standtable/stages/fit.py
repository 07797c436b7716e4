"""The fits that a study needs: chains, doubled round by round until they pass the gate."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from standtable.covariates.kept import kept_settings
from standtable.files.atomic import read_json, replacing, write_json, write_text
from standtable.files.layout import fit_name
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.files.output_tables import write_table
from standtable.inventory.exposure import fold_exposure
from standtable.models.form import form_of
from standtable.sampling.chains import Chains
from standtable.stages.covariates import coverage
from standtable.stages.fitted_stands import outlines_m, plots_by_stand, stand_files, stands_of
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.resources import likely_counts
from standtable.stages.jobs.step import Input, Inputs, Job, OptionalInput, Output, step
from standtable.study.errors import Findings, InputError
from standtable.study.model_keys import Mcmc, Model, Priors
from standtable.study.schema import Study
from standtable.study.stand_keys import Stands

_CHAIN_KEYS = ("sampler", "chains", "warmup", "prediction_draws", "first_step", "first_field_step")
_CHAIN_MODULES = ("standtable.models.fitting", "standtable.kernels.compiling")
_log = logging.getLogger(__name__)


def targets(plan: Plan) -> list[Path]:
    if not plan.study.has_inventory:
        return []
    layout, fits = (
        plan.layout,
        dict.fromkeys([*map(fit_name, plan.study.candidates), plan.mapped_fit]),
    )
    return [path for fit in fits for path in (layout.posterior(fit), layout.diagnostics(fit))]


def keeps(plan: Plan) -> list[Path]:
    layout = plan.layout
    if not plan.study.has_inventory:
        return [plan.mapped_posterior] if plan.copies_fit else []
    files = layout.posterior, layout.diagnostics, lambda fit: layout.design(fit).parent
    return [file(fit) for fit in all_fits(plan) for file in files]


def folds_of(study: Study, fit: str) -> list[str]:
    return [f"{fit}/fold{fold + 1}" for fold in range(study.holdout.folds or 0)]


def all_fits(plan: Plan) -> list[str]:
    study = plan.study
    fits = [
        fit for whole in map(fit_name, study.candidates) for fit in (whole, *folds_of(study, whole))
    ]
    return list(dict.fromkeys([plan.mapped_fit, *fits]))


def model_name(study: Study, fit: str) -> str:
    return next(name for name in study.candidates if fit_name(name) == fit.partition("/")[0])


def mcmc_of(study: Study, fit: str) -> Mcmc:
    return study.mcmc.for_model(study.candidates[model_name(study, fit)])


def covariates_for(plan: Plan, fit: str) -> list[Path]:
    """A model without covariates need not wait for them."""
    model = plan.study.candidates[model_name(plan.study, fit)]
    needed = model.needs_covariates and plan.study.has_covariates
    return [plan.layout.plot_covariates] if needed else []


@dataclass(frozen=True)
class DesignSettings:
    name: str
    model: Model
    priors: Priors
    plots: str
    """The end of the fit's name: `refit`, a fold to leave out, or "" for all but the holdout."""
    waveform: str
    flight_year: float | None
    mapped_year: float | None
    stands: Stands | None

    @classmethod
    def of(cls, study: Study, fit: str) -> Self:
        """`study` is as its survey has settled it."""
        name = model_name(study, fit)
        model, plots = study.candidates[name], fit.partition("/")[2]
        waveform = kept_settings(model, study)
        mapped_year = (
            study.maps.year if study.has_visits and not form_of(model).takes_visits else None
        )
        years = study.flight_year, mapped_year
        return cls(name, model, study.priors, plots, waveform, *years, stands_of(study, model))

    def build(self, inventory: xr.Dataset, covariates: xr.Dataset | None) -> xr.Dataset:
        from standtable.models.design import build_design

        if self.plots == "refit":
            chosen = np.ones(inventory.sizes["plot"], bool)
        elif self.plots:
            fold = int(self.plots.removeprefix("fold"))
            chosen = inventory["fold"].values != fold
            inventory = inventory.assign(exposure_ha=fold_exposure(inventory, fold))
        else:
            chosen = ~inventory["holdout"].values
        known: dict[str, Any] = {"flight_year": self.flight_year, "mapped_year": self.mapped_year}
        known["stands_m"] = outlines_m(self.stands, inventory)
        design = build_design(
            self.name, self.model, self.priors, inventory, covariates, chosen, **known
        )
        return design.assign_attrs(waveform=self.waveform)


def design_settings(plan: Plan, fit: str) -> str:
    asked = DesignSettings.of(coverage(plan).study, fit)
    by_stand = asked.stands and plots_by_stand(plan)
    return plan.settings(write_design, fit, depends_on=by_stand, asked=asked)


@step(
    version=4, loads=("standtable.models.design", "standtable.models.neighbours", "scipy.spatial")
)
def write_design(
    job: Job, inventory: Input, covariates: OptionalInput, design: Output, *, asked: DesignSettings
) -> None:
    values = read_dataset(covariates) if covariates else None
    write_dataset(design, asked.build(read_dataset(inventory), values))


@step("equations")
def adopt(job: Job, posterior: Output, *, saved: Path) -> None:
    from standtable.stages.saved_fit import copy_fit

    findings = Findings()
    with replacing(posterior) as partial_copy:
        copy_fit(saved, partial_copy, job.study, findings)
    job.warn(*findings.warnings)


def earlier_round(plan: Plan, fit: str, length: str, chain: str) -> list[Path]:
    """A round follows the one before it, but the chain's saved state says where it is."""
    shorter = [other for other in mcmc_of(plan.study, fit).lengths if other < int(length)]
    return [plan.layout.chain_reached(fit, other, chain) for other in shorter[-1:]]


def chain_settings(plan: Plan, fit: str, length: str, chain: str) -> str:
    return plan.settings(
        run_chain,
        *(fit, f"length{length}", chain),
        depends_on=form_of(plan.study.candidates[model_name(plan.study, fit)]).sampler_version,
        fit=fit,
        length=int(length),
        chain=int(chain),
    )


def chain_minutes(study: Study, length: str) -> float:
    each = 1e-7 if study.mcmc.sampler == "hamiltonian" else 1e-6
    return 10 + (study.mcmc.warmup_length + int(length)) * likely_counts(study) * each


def chain_memory_mb(study: Study) -> float:
    return 1000 + likely_counts(study) * 1e-3


@step("seed", *(f"mcmc.{key}" for key in _CHAIN_KEYS), loads=_CHAIN_MODULES)
def run_chain(
    job: Job, design: Input, earlier: Inputs, reached: Output, *, fit: str, length: int, chain: int
) -> None:
    # Without the lengths, so that longer chains rerun no round that is done.
    mcmc = Mcmc().model_copy(update={key: getattr(job.study.mcmc, key) for key in _CHAIN_KEYS})
    chains = _chains(job, design, mcmc)
    chains.advance(chain, length, partial(job.progress.iterations, f"{fit}, chain {chain}"))
    write_text(reached, chains.fingerprint)


def gate_settings(plan: Plan, fit: str, length: str) -> str:
    return plan.settings(judge_chains, fit, f"length{length}", fit=fit, length=int(length))


def gate_memory_mb(study: Study, length: int | str) -> float:
    groups = max(len(study.groups), 1)
    values = int(length) * study.mcmc.chains * study.classes.count * groups * (groups + 10)
    return 1000 + 2e-5 * values + min(3000, likely_counts(study) * 0.012)


@step("seed", "mcmc", version=2, loads=("arviz_stats.base",))
def judge_chains(
    job: Job, design: Input, reached: Inputs, verdict: Output, *, fit: str, length: int
) -> None:
    from standtable.models.fitting import judge
    from standtable.models.posterior import build_posterior

    chains = _chains(job, design)
    found = judge(chains, length)
    _log.info("Passed: %s. %d divergent trajectories", found.passed, found.divergences)
    # A fold that gives up is only left out of the scores.
    if found.failure and not _is_fold(fit):
        # These are not this rule's outputs, which Snakemake removes when it fails.
        folder = job.layout.posterior(fit).parent.absolute()
        write_dataset(job.layout.posterior(fit), build_posterior(chains, length, converged=False))
        write_table(job.layout.diagnostics(fit), found.diagnostics)
        raise InputError(f"{found.failure}\nThe draws and their diagnostics are kept in {folder}.")
    diagnostics = found.diagnostics.to_dict("list")
    outcome = {"passed": found.passed, "gave_up": bool(found.failure)}
    write_json(verdict, outcome | {"length": length, "diagnostics": diagnostics})


def passed_verdict(study: Study, gate: Any, fit: str) -> str:
    """Walk the rounds until one passes or gives up."""
    for length in mcmc_of(study, fit).lengths:
        verdict = gate.get(fit=fit, length=length).output.verdict
        if (found := read_json(Path(verdict)))["passed"] or found.get("gave_up"):
            break
    return str(verdict)


def posterior_settings(plan: Plan, fit: str) -> str:
    stands = stands_of(plan.study, plan.study.candidates[model_name(plan.study, fit)])
    return plan.settings(write_posterior, fit, reads=stand_files(stands), fit=fit, stands=stands)


@step("seed", "mcmc")
def write_posterior(
    job: Job,
    design: Input,
    verdict: Input,
    posterior: Output,
    diagnostics: Output,
    *,
    fit: str,
    stands: Stands | None,
) -> None:
    """The stands may have been redrawn since the design was made."""
    from standtable.evaluation.doubts import fit_warnings, gate_warnings
    from standtable.models.posterior import build_posterior
    from standtable.models.stands import with_outlines

    last, chains = read_json(verdict), _chains(job, design)
    if stands:
        chains = replace(
            chains, design=with_outlines(chains.design, outlines_m(stands, chains.design))
        )
    write_dataset(posterior, build_posterior(chains, last["length"], last["passed"]))
    write_table(diagnostics, table := pd.DataFrame(last["diagnostics"]))
    if not _is_fold(fit):  # What a fold lacks is no fault of the study.
        fitted = read_dataset(design)
        job.warn(*gate_warnings(fitted.attrs["name"], table), *fit_warnings(fitted))


def _is_fold(fit: str) -> bool:
    return "/fold" in fit


def _chains(job: Job, design: Path, mcmc: Mcmc | None = None) -> Chains:
    """Their states lie beside the design."""
    from standtable.models.fitting import open_chains

    return open_chains(read_dataset(design), mcmc or job.study.mcmc, job.study.seed, design.parent)
