"""The whole example, and where its time goes: `python -m benchmarks.example [--cores N]`.

Run it once beforehand, or the kernels' compiling counts as work. `--cold` compiles them anew, and
`--scale` goes on to map ten times the cells from the same fit.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time

import pandas as pd

from benchmarks.common import SCRATCH, job_usage, print_table

OUT = SCRATCH / "whole"


def run_by_rule(*words: str) -> pd.DataFrame:
    """Run the example, and sum the logs of the jobs that this ran."""
    began, jobs = time.time(), []
    command = sys.executable, "-m", "standtable", "run", "--out", OUT, *words
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    for log in sorted((OUT / "logs").rglob("*.log"), key=lambda path: path.stat().st_mtime):
        if log.stat().st_mtime > began and (usage := job_usage(OUT, log)):
            jobs.append((1, *usage))
    rules = pd.DataFrame(jobs, columns=["jobs", "rule", "start", "work", "peak"])
    return rules.groupby("rule", sort=False).agg(
        {"jobs": "sum", "start": "sum", "work": "sum", "peak": "max"}
    )


def whole(cores: str) -> pd.DataFrame:
    began = time.monotonic()
    rules = run_by_rule("--cores", cores)
    wall, used = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    print_table(("Rule", "Jobs", "CPU s to start", "CPU s of work", "Peak MB"), rules.itertuples())
    total, work = used.ru_utime + used.ru_stime, rules["work"].sum()
    print(f"{wall:.0f} s on the clock, and {used.ru_maxrss / 1024:.0f} MB in the largest process.")
    print(f"{total:.0f} CPU s in all, {total / work:.2f} times the {work:.0f} of work.", flush=True)
    return rules


def ten_times_the_cells(cores: str, plain: pd.DataFrame) -> None:
    fine = run_by_rule("--cores", cores, "--", "--config", "maps={cell_m: 7.9}")
    plain = plain.loc[fine.index]
    seconds = [rules["start"] + rules["work"] for rules in (plain, fine)]
    columns = seconds[1], seconds[1] / seconds[0], fine["peak"], fine["peak"] / plain["peak"]
    header = "Rule", "CPU s", "Times the example's", "Peak MB", "Times the example's"
    print_table(header, zip(fine.index, *columns, strict=True))
    print(f"{seconds[1].sum() / seconds[0].sum():.1f} times the CPU seconds of those rules.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", default="2")
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--scale", action="store_true")
    given = parser.parse_args()
    shutil.rmtree(OUT, ignore_errors=True)
    if given.cold:
        os.environ["NUMBA_CACHE_DIR"] = str(OUT / "kernels")
    by_rule = whole(given.cores)
    if given.scale:
        ten_times_the_cells(given.cores, by_rule)
