"""The fits that a study needs, and the rounds in which their chains grow."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from standtable.commands.planning.plan import Plan, likely_plots
from standtable.files.atomic import read_json
from standtable.files.layout import Layout, fit_name
from standtable.models.scaling import waveform_settings

_CHAIN_KEYS = ("sampler", "chains", "warmup", "prediction_draws", "first_step", "first_field_step")


@dataclass(frozen=True)
class FitFiles:
    """A fit's working files. Rounds are named by the length that they bring the chains to."""

    layout: Layout
    fit: str

    @property
    def folder(self) -> Path:
        return self.layout.work / "fits" / self.fit

    @property
    def design(self) -> Path:
        return self.folder / "design.nc"

    def reached(self, length: int | str, chain: int | str) -> Path:
        return self.folder / f"length{length}" / f"chain{chain}.done"

    def verdict(self, length: int | str) -> Path:
        return self.folder / f"length{length}" / "gate.json"


class FitPlan:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._study = plan, plan.study
        self.files = FitFiles(plan.layout, "{fit}")
        self._models = {fit_name(name): name for name in self._study.candidates}
        self.mapped = fit_name(self._study.mapped_model, refit=self._study.maps.refit)

    @property
    def targets(self) -> list[Path]:
        layout, fits = self._plan.layout, dict.fromkeys([*self._models, self.mapped])
        return [path for fit in fits for path in (layout.posterior(fit), layout.diagnostics(fit))]

    def design_inputs(self, wildcards: Any) -> dict[str, Any]:
        folder, _, plots = wildcards.fit.partition("/")
        name, layout = self._models[folder], self._plan.layout
        model = self._study.candidates[name]
        settings = model.model_dump(mode="json", exclude_defaults=True)
        waveform = waveform_settings(model, self._study.lidar)
        return {
            "job": self._plan.job(
                "fit.design", "priors", name=name, model=settings, plots=plots, waveform=waveform
            ),
            "inventory": layout.inventory,
            "covariates": layout.plot_covariates if model.all_covariates else [],
        }

    def chain_inputs(self, wildcards: Any) -> dict[str, Any]:
        """A round follows the one before it, but the chain's saved state says where it is."""
        files = FitFiles(self._plan.layout, wildcards.fit)
        shorter = [length for length in self._study.mcmc.lengths if length < int(wildcards.length)]
        return {
            "job": self._plan.job("fit.chain", "seed", *(f"mcmc.{key}" for key in _CHAIN_KEYS)),
            "design": files.design,
            "earlier": [files.reached(length, wildcards.chain) for length in shorter[-1:]],
        }

    def gate_inputs(self, wildcards: Any) -> dict[str, Any]:
        files, chains = FitFiles(self._plan.layout, wildcards.fit), self._study.mcmc.chains
        return {
            "job": self._plan.job("fit.gate", "seed", "mcmc"),
            "chains": [files.reached(wildcards.length, chain + 1) for chain in range(chains)],
        }

    def passed_gate(self, gate: Any, wildcards: Any) -> str:
        """Walk the rounds until one passes. The last round's gate fails the run if it does not."""
        for length in self._study.mcmc.lengths:
            verdict = gate.get(fit=wildcards.fit, length=length).output[0]
            if read_json(Path(verdict))["passed"]:
                break
        return str(verdict)

    def chain_minutes(self, wildcards: Any) -> float:
        iterations = self._study.mcmc.warmup_length + int(wildcards.length)
        return 10 + iterations * self._counts * (1e-7 if self._is_fast else 1e-6)

    def chain_memory_mb(self, wildcards: Any) -> float:
        return 1000 + self._counts * 1e-3

    def gate_memory_mb(self, wildcards: Any) -> float:
        study = self._study
        length = int(getattr(wildcards, "length", study.mcmc.lengths[-1]))
        groups = max(len(study.groups), 1)
        per_draw = study.classes.count * groups * (groups + 10)
        return 1000 + 2e-5 * length * study.mcmc.chains * per_draw + min(3000, self._counts * 0.012)

    @property
    def _is_fast(self) -> bool:
        return self._study.mcmc.sampler == "hamiltonian"

    @property
    def _counts(self) -> float:
        """About n·q·m."""
        study = self._study
        plots = likely_plots(study)
        return plots * max(len(study.groups), 1) * study.classes.count
