"""A study through real sbatch, on the one-node cluster that `.ci/slurm` starts."""

import os
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from standtable.files.layout import Layout
from standtable.simulation.small import QUICK_MCMC, write_small_study
from standtable.stages.jobs.progress import running_jobs
from workflow_running import assert_same_results, call, edit_study, run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not os.environ.get("STANDTABLE_TEST_CLUSTER"),
        reason="it needs the SLURM cluster that .ci/slurm starts, as root",
    ),
]


def submitted(*options):
    """Each job's number, state, and comment, which names its rule and wildcards."""
    listing = call("squeue", "--noheader", "--format", "%i|%T|%k", *options)
    return [line.split("|") for line in listing.splitlines()]


@pytest.fixture
def finished_jobs():
    """Gives the state and comment of the test's jobs, which this cluster soon forgets."""
    earlier = {number for number, _, _ in submitted("--states", "all")}
    seen, ended = {}, threading.Event()

    def watch():
        while not ended.wait(1):
            seen.update((job[0], job) for job in submitted("--states", "all"))

    watcher = threading.Thread(target=watch)
    watcher.start()
    yield lambda: [
        job
        for number, job in (seen | {job[0]: job for job in submitted("--states", "all")}).items()
        if number not in earlier
    ]
    ended.set()
    watcher.join()


def test_a_study_on_slurm_survives_scancel_and_equals_a_local_run(tmp_path, finished_jobs):
    maps = {"cell_m": 250 / 64, "tile_cells": 64}  # Four tiles, and two blocks of stands
    study = write_small_study(
        tmp_path / "study", class_count=1, maps=maps, mcmc=QUICK_MCMC | {"draws": 8000}
    )
    targets = "--target", "maps", "--target", "stands"
    run(study, tmp_path / "local", *targets)
    edit_study(study, stands={"jobs": 2})
    out = tmp_path / "cluster"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, study, out, "--slurm", *targets)
        while not any(0 < job.get("share", 0) < 1 for job in running_jobs(Layout(out))):
            assert not running.done(), running.result()
            time.sleep(0.1)
        chains = [
            number for number, _, rule in submitted("--states", "RUNNING") if "rule_chain" in rule
        ]
        subprocess.run(["scancel", *chains], check=True)
        running.result()

    jobs = finished_jobs()
    print(*(" ".join(job) for job in jobs), sep="\n")
    completed = [rule for _, state, rule in jobs if state == "COMPLETED"]
    assert any(state == "CANCELLED" for _, state, _ in jobs)
    assert len({rule for rule in completed if rule.startswith("rule_chain")}) == 3
    for rule in ("tile_covariates", "map_tile"):
        assert len([job for job in completed if re.match(f"rule_{rule}", job)]) == 4
    assert len([job for job in completed if job.startswith("rule_draw_share")]) == 2
    assert not [job for job in completed if re.match("rule_(design|tally_stems|install_pdal)", job)]
    assert_same_results(tmp_path / "local", out)


def test_small_tiles_share_a_job(tmp_path, finished_jobs):
    study = write_small_study(tmp_path / "study", maps={"tile_cells": 12})
    run(study, tmp_path / "out", "--slurm", "--target", "covariates")
    jobs = finished_jobs()
    assert len(list(tmp_path.glob("out/work/tiles/*/covariates.nc"))) > 4
    assert len([rule for _, _, rule in jobs if "tile_covariates" in rule]) == 1
