"""The default settings through the gate, on every study: `python -m benchmarks.accuracy.gates`."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks import agency
from benchmarks.accuracy import whole_areas
from benchmarks.accuracy.folds import NEON_REGIONS
from benchmarks.accuracy.trials import Forest, Gate, Trial
from benchmarks.common import REAL_DATA, print_table
from standtable.study.errors import InputError

_REAL = ("traunstein", "quatre-montagnes", "scbi", "scbi-visits", "moellergrab", *NEON_REGIONS)
_HARD = tuple(f"hard-forests/{name}" for name in whole_areas.HARD_FORESTS)
STUDIES: dict[str, Callable[[Trial], Forest]] = {
    name.split("/")[-1]: partial(Trial.open, path=REAL_DATA / name / "config.yaml")
    for name in _REAL + _HARD
} | {name: partial(whole_areas.open_fia, groups) for name, groups in whole_areas.FIA_GROUPS.items()}
STUDIES |= {
    name: partial(Trial.open, path=REAL_DATA / name / "config.yaml", **keys)
    for name, keys in agency.STUDIES.items()
}


def rows(names: list[str], seeds: list[int]) -> Iterator[tuple]:
    """Each study keeps its own holdout. Seconds and shares are medians of the seeds."""
    for name in names:
        gates: list[Gate | None] = []
        seconds = []
        for seed in seeds:
            forest = STUDIES[name](Trial({"form": "totals_first"}, {}, seed, [], gates))
            fitted, _ = ~forest.inventory["holdout"].values, forest.covariates
            began = time.process_time()
            with suppress(InputError):
                forest.fit(fitted)
            seconds.append(time.process_time() - began)
        draws = ", ".join(str(gate.draws) if gate else "FAILED" for gate in gates)
        shares = [gate.worst_over_median for gate in gates if gate]
        yield name, int(fitted.sum()), draws, np.median(seconds), np.median(shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    header = "Study", "Fitted visits", "Draws a chain", "CPU s", "Worst over median effective size"
    print_table(header, rows(given.studies, given.seeds))
