"""What the sampler's benchmarks share."""

import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from numpy.typing import NDArray

import standtable
from oracles.chains import timed_chains
from standtable.covariates.in_memory import plot_covariates
from standtable.files.netcdf import read_dataset
from standtable.models.design import build_design
from standtable.models.fit import Fit
from standtable.models.fitting import sample_posterior
from standtable.models.posterior import gated_draws
from standtable.stages.fitted_stands import outlines_m, stands_of
from standtable.study.model_keys import Mcmc
from standtable.study.schema import Study

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
SCRATCH = Path(__file__).parents[1] / "results" / "benchmarks"
# For scores alone, which settle long before the slowest parameter does. The gate is open.
SHORT_CHAINS = {
    "chains": 2, "warmup": 200, "draws": 350, "min_ess": 0, "max_r_hat": 99, "max_gelman_rubin": 99,
}  # fmt: skip
_DONE = re.compile(r"Done: ([\d.]+) CPU s to start, ([\d.]+) to work, and (\d+) MB")


def real_study(name: str, **keys: Any) -> tuple[Any, xr.Dataset, xr.Dataset]:
    """The study, its inventory and its plots' covariates."""
    if not (REAL_DATA / name).is_dir():
        raise SystemExit(f"This benchmark needs the real study {REAL_DATA / name}.")
    study = standtable.load_study(REAL_DATA / name / "config.yaml", **keys)
    return study, standtable.tally(study), plot_covariates(study)


def design_of(name: str, model: str | None = None, seed: int = 1, **options: Any) -> xr.Dataset:
    """The design of a real study's model, by default the mapped one; or of the example, whose
    forest is simulated from `seed`."""
    if name == "example":
        path = f"work/fits/{model or 'spatial_lidar'}/design.nc"
        out = SCRATCH / f"example{seed}"
        if not (out / path).exists():
            command = sys.executable, "-m", "standtable", "run", "--out", out, "--cores", "1"
            subprocess.run(
                [*command, "--target", "tables", "--", path, "--config", f"seed={seed}"],
                check=True,
                stdout=subprocess.DEVNULL,
            )
        return read_dataset(out / path)
    study, inventory, covariates = real_study(name)
    model = model or study.mapped_model
    settings = study.candidates[model].model_copy(update=options)
    study = study.model_copy(update={"models": {model: settings}})
    return study_design(study, model, inventory, covariates)


def study_design(
    study: Study,
    name: str,
    inventory: xr.Dataset,
    covariates: xr.Dataset | None,
    chosen: NDArray[np.bool_] | None = None,
) -> xr.Dataset:
    """Of the study's model `name` on the `chosen` plots: by default, all but the holdout."""
    model, chosen = (
        study.candidates[name],
        ~inventory["holdout"].values if chosen is None else chosen,
    )
    given = name, model, study.priors, inventory, covariates, chosen
    stands_m = outlines_m(stands_of(study, model), inventory)
    return build_design(*given, flight_year=study.flight_year, stands_m=stands_m)


def fit_model(study: Study, *given: Any) -> Fit:
    """Takes what `study_design` does."""
    return Fit.from_tree(sample_posterior(study_design(study, *given), study.mcmc, study.seed))


def compile_sampler(design: xr.Dataset, sampler: str = "hamiltonian") -> float:
    """The CPU seconds to compile the kernels, or to load them from the cache."""
    return timed_chains(design, Mcmc(sampler=sampler, chains=2, warmup=20, draws=8))[1]


def effective_sizes(posterior: xr.Dataset) -> np.ndarray:
    """Bulk effective sizes of all that the gate reads."""
    draws = gated_draws(posterior).transpose("parameter", ...).values
    return np.array([array_stats.ess(column.astype(float), method="bulk") for column in draws])


def job_usage(out: Path, log: Path) -> tuple[str, float, float, float] | None:
    """A finished job's rule, CPU seconds to start and to work, and peak memory.

    In every benchmark, a MB is 2²⁰ bytes.
    """
    if not (found := _DONE.search(log.read_text())):
        return None
    rule = log.relative_to(out / "logs").parts[0].removesuffix(".log")
    return rule, *map(float, found.groups())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print("", "| " + " | ".join(header) + " |", "|" + "---|" * len(header), sep="\n")
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print(f"\n{platform.machine()}, Python {platform.python_version()}, Numba {version('numba')}")
