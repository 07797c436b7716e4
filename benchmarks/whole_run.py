"""A small study from its files to the report, beside the first release.

    python -m benchmarks.whole_run

Each program runs quatre-montagnes with the one model that it recommends, on one core. Times are
CPU seconds of the command and all its jobs. An untimed first run compiles each one's kernels.
"""

import argparse
import io
import json
import re
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from pathlib import Path

import yaml

from benchmarks.common import REAL_DATA, print_table
from benchmarks.lidar import ROOT, timed

RELEASE = "2f7a24a"
_THEN = {
    "covariates": ["P5", "P25", "P50", "P95"],
    "squared": ["P95"],
    "likelihood": "negative_binomial",
}
_NOW = {"form": "totals_first"}


def check_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def run(checkout: Path, model: dict, folder: Path) -> tuple[float, Counter[str], int]:
    """The CPU seconds of the whole, those of each rule's jobs, and the number of jobs."""
    study = yaml.safe_load((REAL_DATA / "quatre-montagnes/config.yaml").read_text())
    (folder / "study.yaml").write_text(json.dumps(study | {"models": {"recommended": model}}))
    shutil.rmtree(folder / "results", ignore_errors=True)
    command = [sys.executable, "-m", "standtable", "run", "study.yaml", "--cores", "1"]
    seconds = timed(command, folder, PYTHONPATH=str(checkout / "src")).total
    by_rule, jobs, logs = Counter[str](), 0, folder / "results/logs"
    for log in logs.rglob("*.log"):
        for start, work in re.findall(r"Done: (\S+) CPU s to start, (\S+) to", log.read_text()):
            by_rule[log.relative_to(logs).parts[0].removesuffix(".log")] += float(start) + float(
                work
            )
            jobs += 1
    return seconds, by_rule, jobs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="the table gives the medians")
    repeats = parser.parse_args().repeats
    if not (data := REAL_DATA / "quatre-montagnes").is_dir():
        sys.exit(f"This benchmark needs the real study {data}.")
    with tempfile.TemporaryDirectory(prefix="standtable-benchmark-") as name:
        folder = Path(name)
        for path in data.iterdir():
            (folder / path.name).symlink_to(path)
        programs = (check_out(RELEASE, folder / "release"), _THEN), (ROOT, _NOW)
        rounds = [[run(*program, folder) for program in programs] for _ in range(1 + repeats)]
    columns = []
    for runs in zip(*rounds[1:], strict=True):
        column = {rule: statistics.median(r[1][rule] for r in runs) for rule in sorted(runs[0][1])}
        whole = statistics.median(r[0] for r in runs)
        rest = {"Snakemake, checks and shared imports": whole - sum(column.values())}
        columns.append(column | rest | {"The whole run": whole, "Jobs": runs[0][2]})
    then, now = columns
    names = [*(name for name in then if name not in now), *now]
    print_table(["CPU s", RELEASE, "Now"], ([n, then.get(n, ""), now.get(n, "")] for n in names))
    print(f"Now takes {now['The whole run'] / then['The whole run']:.2f} of the release's time.")


if __name__ == "__main__":
    main()
