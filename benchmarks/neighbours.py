"""How far 15 neighbours are from the exact process: `python -m benchmarks.neighbours`.

Gaps are in posterior standard deviations. A second seed at 15 shows what chance alone gives.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from benchmarks.common import design_of, print_table, real_study
from standtable.covariates.in_memory import cell_covariates
from standtable.models.fit import Fit
from standtable.models.fitting import sample_posterior
from standtable.models.posterior import gated_draws
from standtable.prediction.cell_maps import predict_cells
from standtable.study.model_keys import Mcmc

# The same length for every fit, whatever the gate would ask for.
MCMC = Mcmc(chains=2, warmup=300, draws=1500, min_ess=0, max_r_hat=99, max_gelman_rubin=99)


def summarise(
    name: str, cells: tuple, seed: int, **options: object
) -> tuple[xr.DataArray, xr.DataArray]:
    tree = sample_posterior(design_of(name, **options), MCMC, seed)
    study = real_study(name, seed=seed)[0]
    maps = predict_cells(Fit.from_tree(tree), *cells, study)["trees_per_ha"]
    return gated_draws(tree["posterior"].to_dataset()), maps


def rows() -> Iterator[tuple]:
    for name in ("quatre-montagnes", "scbi"):
        cells = cell_covariates(real_study(name)[0])
        draws, maps = summarise(name, cells, 1)
        others = {
            "all": summarise(name, cells, 2, neighbours="all"),
            "15, another seed": summarise(name, cells, 2),
        }
        for label, (other_draws, other_maps) in others.items():
            axes = "chain", "draw"
            gaps = abs(draws.mean(axes) - other_draws.mean(axes)) / draws.std(axes)
            moved = (maps - other_maps).sel(statistic="mean")
            relative = np.sqrt((moved**2).mean()) / maps.sel(statistic="mean").mean()
            widths = other_maps.sel(statistic="range").mean() / maps.sel(statistic="range").mean()
            yield (
                name,
                label,
                float(gaps.median()),
                float(gaps.max()),
                f"{relative:.1%}",
                f"{widths:.3f}",
            )


if __name__ == "__main__":
    header = (
        "Study",
        "15 against",
        "Median gap",
        "Largest gap",
        "RMS change in the mean map",
        "Ratio of intervals",
    )
    print_table(header, rows())
