"""A small study from its files to the report, beside the first release.

    python -m benchmarks.whole_run

Each program runs quatre-montagnes with the one model that it recommends, on one core. Times are
CPU seconds of the command and all its jobs. Each one's first run starts with an empty cache of
kernels, and what it takes beyond the later runs is its compiling.
"""

import argparse
import compileall
import io
import json
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks.common import REAL_DATA, job_usage, print_table
from benchmarks.lidar import ROOT, timed

RELEASE = "2f7a24a"
_THEN = {
    "covariates": ["P5", "P25", "P50", "P95"],
    "squared": ["P95"],
    "likelihood": "negative_binomial",
}
_NOW = {"form": "totals_first"}
_DATA = REAL_DATA / "quatre-montagnes"
_WHOLE, _COMPILING = "The whole run", "A first run's compiling"


def check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


class Usage(NamedTuple):
    seconds: float
    by_rule: Counter[str]
    jobs: int


def runs(checkout: Path, model: dict, folder: Path) -> Iterator[Usage]:
    """As many as are asked for, of which the first compiles."""
    compileall.compile_dir(checkout / "src", quiet=1)  # As an install does
    folder.mkdir()
    for path in _DATA.iterdir():
        (folder / path.name).symlink_to(path)
    study = yaml.safe_load((_DATA / "config.yaml").read_text())
    (folder / "study.yaml").write_text(json.dumps(study | {"models": {"recommended": model}}))
    while True:
        yield run(checkout, folder)


def run(checkout: Path, folder: Path) -> Usage:
    shutil.rmtree(out := folder / "results", ignore_errors=True)
    command = [sys.executable, "-m", "standtable", "run", "study.yaml", "--cores", "1"]
    places = {"PYTHONPATH": str(checkout / "src"), "NUMBA_CACHE_DIR": str(folder / "kernels")}
    seconds, by_rule = timed(command, folder, **places).total, Counter[str]()
    jobs = [usage for log in (out / "logs").rglob("*.log") if (usage := job_usage(out, log))]
    for rule, start, work, _ in jobs:
        by_rule[rule] += start + work
    return Usage(seconds, by_rule, len(jobs))


def column(first: Usage, *later: Usage) -> dict[str, float]:
    rules = {r: statistics.median(each.by_rule[r] for each in later) for r in sorted(first.by_rule)}
    whole = statistics.median(each.seconds for each in later)
    return rules | {
        "Snakemake, checks and shared imports": whole - sum(rules.values()),
        _WHOLE: whole,
        _COMPILING: first.seconds - whole,
        "Jobs": first.jobs,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="the table gives the medians")
    repeats = parser.parse_args().repeats
    if not _DATA.is_dir():
        sys.exit(f"This benchmark needs the real study {_DATA}.")
    with tempfile.TemporaryDirectory(prefix="standtable-benchmark-") as name:
        folder = Path(name)
        programs = (
            runs(check_out(RELEASE, folder / "release"), _THEN, folder / "then"),
            runs(ROOT, _NOW, folder / "now"),
        )
        usages = [[next(program), next(program)] for program in programs]
        for _ in range(repeats - 1):
            for own, program in zip(usages, programs, strict=True):
                own.append(next(program))
    then, now = (column(*own) for own in usages)
    names = [*(name for name in then if name not in now), *now]
    print_table(["CPU s", RELEASE, "Now"], ([n, then.get(n, ""), now.get(n, "")] for n in names))
    for name in (_WHOLE, _COMPILING):
        print(f"{name} takes {now[name] / then[name]:.2f} of the release's time.")


if __name__ == "__main__":
    main()
