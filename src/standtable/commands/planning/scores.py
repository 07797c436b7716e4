"""The scores' files, and what each model's scoring reads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from standtable.commands.planning.maps import prediction_memory_mb
from standtable.commands.planning.plan import Plan
from standtable.files.layout import Layout, fit_name
from standtable.study.errors import InputError

_BASELINES = ("forest_mean", "knn")
_TABLES = ("dic", "holdout", "holdout_overall", "holdout_differences", "suspect_plots")
_FOLD_TABLES = ("cross_validation", "cross_validation_by_class", "cross_validation_differences")


@dataclass(frozen=True)
class ScoreFiles:
    layout: Layout
    folds: int

    def of_model(self, fit: str) -> dict[str, Path]:
        tables = ["holdout", "fitted", *(["cross_validation"] if self.folds else [])]
        public = {name: self.layout.root / "models" / fit / f"{name}.csv" for name in tables}
        return public | {"deviances": self.layout.work / "scores" / fit / "deviances.csv"}

    @property
    def comparison(self) -> dict[str, Path]:
        folder, names = self.layout.root / "scores", _TABLES + (_FOLD_TABLES if self.folds else ())
        return {name: folder / f"{name}.csv" for name in names} | {
            "summary": folder / "summary.json"
        }


class ScorePlan:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._study = plan, plan.study
        self._models = {fit_name(name): name for name in self._study.candidates}
        self.files = ScoreFiles(plan.layout, self._study.holdout.folds or 0)
        self.memory_mb = prediction_memory_mb(plan.study)
        for name in _BASELINES:
            if name in self._study.candidates:
                raise InputError(f"models.{name}: this is the name of a baseline. Choose another.")

    @property
    def model_files(self) -> list[Path]:
        return [path for fit in self._models for path in self.files.of_model(fit).values()]

    @property
    def targets(self) -> list[Path]:
        return [*self.model_files, *self.files.comparison.values()]

    def model_inputs(self, wildcards: Any) -> dict[str, Any]:
        name, layout, folds = self._models[wildcards.model], self._plan.layout, self.files.folds
        needs_covariates = self._study.candidates[name].all_covariates
        keys = "seed", "units", "maps.hold_covariates"
        return {
            "job": self._plan.job("scores.score_model", *keys, name=name, folds=folds),
            "posterior": layout.posterior(fit_name(name)),
            "folds": [layout.posterior(fit_name(name, fold=k + 1)) for k in range(folds)],
            "inventory": layout.inventory,
            "covariates": layout.plot_covariates if needs_covariates else [],
        }

    def comparison_inputs(self, wildcards: Any) -> dict[str, Any]:
        study, layout = self._study, self._plan.layout
        of_any = [name for model in study.candidates.values() for name in model.all_covariates]
        knn = study.candidates[study.mapped_model].all_covariates or list(dict.fromkeys(of_any))
        has_covariates = bool(knn or study.lidar)
        job = self._plan.job(
            "scores.compare",
            "seed",
            "units",
            models=list(study.candidates),
            folds=self.files.folds,
            knn_covariates=knn,
            has_covariates=has_covariates,
        )
        return {
            "job": job,
            "models": self.model_files,
            "inventory": layout.inventory,
            "covariates": layout.plot_covariates if has_covariates else [],
        }
