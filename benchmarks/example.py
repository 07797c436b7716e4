"""The whole example, and where its time goes: `python -m benchmarks.example [--cores N]`.

Run it once beforehand, or the kernels' compiling counts as work.
"""

import argparse
import re
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np

from benchmarks.common import SCRATCH, print_table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", default="2")
    out, began = SCRATCH / "whole", time.monotonic()
    command = sys.executable, "-m", "standtable", "run", "--cores", parser.parse_args().cores
    shutil.rmtree(out, ignore_errors=True)
    subprocess.run([*command, "--out", out], check=True, stdout=subprocess.DEVNULL)
    wall, used = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    rules: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for log in sorted((out / "logs").rglob("*.log"), key=lambda path: path.stat().st_mtime):
        if found := re.search(r"Done: ([\d.]+) CPU s to start, ([\d.]+) to work", log.read_text()):
            rule = log.relative_to(out / "logs").parts[0].removesuffix(".log")
            rules[rule] += [1, *map(float, found.groups())]
    rows = [(rule, int(jobs), start, work) for rule, (jobs, start, work) in rules.items()]
    print_table(("Rule", "Jobs", "CPU s to start", "CPU s of work"), rows)
    total, work = used.ru_utime + used.ru_stime, sum(row[3] for row in rows)
    print(f"{wall:.0f} s on the clock, and {used.ru_maxrss / 1000:.0f} MB in the largest process.")
    print(f"{total:.0f} CPU s in all, {total / work:.2f} times the {work:.0f} of work.")
