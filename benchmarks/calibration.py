"""The long simulation-based calibration: `python -m benchmarks.calibration [VARIANT ...]`."""

import argparse
from collections.abc import Iterator

from benchmarks.common import print_table
from benchmarks.made_up.calibration import VARIANTS, calibration_ranks, uniformity


def rows(variants: list[str], replicates: int, seed: int) -> Iterator[tuple]:
    for name in variants:
        tests = uniformity(calibration_ranks(VARIANTS[name], replicates, seed=seed)).stack()
        least = tests.min()
        yield (
            name,
            replicates,
            len(tests),
            int((tests < 0.05).sum()),
            least,
            min(1.0, least * len(tests)),
            tests.idxmin()[0],
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=list(VARIANTS))
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    header = "Variant", "Replicates", "Tests", "Under 0.05", "Least p", "Bonferroni", "Of"
    print_table(header, rows(given.variants, given.replicates, given.seed))
