"""The default settings through the gate, on five seeds: `python -m benchmarks.gate [STUDY ...]`."""

import argparse
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.common import compile_sampler, design_of, print_table
from standtable.models.fitting import sample_posterior
from standtable.models.posterior import gate_entries
from standtable.sampling.gate import diagnose
from standtable.study.model_keys import Mcmc

PAPERS_MODELS = ("nonspatial_lidar", "spatial", "spatial_lidar")
MODELS = {"quatre-montagnes": PAPERS_MODELS, "scbi": ("spatial_terrain",), "example": PAPERS_MODELS}


def rows(studies: list[str], seeds: int) -> Iterator[tuple]:
    """A fit that does not pass raises, and so ends the benchmark."""
    for study in studies:
        for model in MODELS[study]:
            lengths, seconds, worst, median = [], [], [], []
            for seed in range(1, seeds + 1):
                design = design_of(study, model, seed=seed)
                compile_sampler(design)
                began = time.process_time()
                posterior = sample_posterior(design, Mcmc(), seed)["posterior"].to_dataset()
                seconds.append(time.process_time() - began)
                sizes = (
                    diagnose(gate_entries(posterior))["ess_bulk"]
                    * 1000
                    / (3 * posterior.sizes["draw"])
                )
                lengths.append(str(posterior.sizes["draw"] // 1000))
                worst.append(sizes.min())
                median.append(sizes.median())
            share = np.median(np.divide(worst, median))
            yield study, model, ", ".join(lengths), *map(np.median, (seconds, median, worst)), share


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    header = (
        "Study",
        "Model",
        "Thousand draws a chain",
        "CPU s",
        "Median ESS",
        "Worst ESS",
        "Worst / median",
    )
    print_table(header, rows(given.studies, given.seeds))
