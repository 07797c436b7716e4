"""However a run is stopped, the same command ends with the results of an undisturbed one."""

import os
import re
import shutil
import signal
import subprocess
import time

import pytest

from standtable.files.layout import Layout
from standtable.simulation.small import QUICK_MCMC, write_small_study
from standtable.stages.jobs.progress import running_jobs
from workflow_running import STANDTABLE, assert_same_results, job_logs, run

pytestmark = pytest.mark.slow

WARMUP, DRAWS = 1500, 6000


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    mcmc = QUICK_MCMC | {"chains": 2, "warmup": WARMUP, "draws": DRAWS}
    study = write_small_study(folder / "study", class_count=1, mcmc=mcmc)
    run(study, folder / "out")
    return study, folder / "out"


def stop_at(study, out, stage, stop, *, iteration=0, delay=0.0):
    """Start the run, and call `stop` with its process once a job of `stage` has come so far.

    Returns the end of its screen.
    """
    old = {path: path.stat().st_mtime_ns for path in out.glob("work/progress/*.json")}
    command = [*STANDTABLE, "run", str(study), "--out", str(out), "--cores", "2"]
    process = subprocess.Popen(
        command,
        start_new_session=True,
        stdout=subprocess.DEVNULL,
        stderr=(screen := out.with_name("screen.txt").open("w")),
        # Tests that run in the background inherit a deaf ear for Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not _has_reached(out, old, stage, iteration):
            assert process.poll() is None, f"the run ended before it reached {stage}"
            time.sleep(0.02)
        time.sleep(delay)
        stop(process)
        assert process.wait(120) != 0
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        screen.close()
    return out.with_name("screen.txt").read_text()[-200:]


def _has_reached(out, old, stage, iteration):
    if any(path.exists() and _stamp(path) == stamp for path, stamp in old.items()):
        return False
    return any(
        job["stage"] == stage and job.get("share", 0) * (WARMUP + DRAWS) >= iteration
        for job in running_jobs(Layout(out))
    )


def _stamp(path):
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def kill_all(process):
    os.killpg(process.pid, signal.SIGKILL)


def first_iteration(out):
    """Where the chains began in the last run. One may have been stopped before it said."""
    logs = out.glob("logs/chain/spatial/*.log")
    found = (re.search(r"iteration ([\d,]+)", log.read_text()) for log in logs)
    return max(int(match[1].replace(",", "")) for match in found if match)


def test_a_run_killed_in_every_stage_ends_the_same(undisturbed, tmp_path):
    study, expected = undisturbed
    out = tmp_path / "out"
    stop_at(study, out, "tables", kill_all, delay=0.3)
    stop_at(study, out, "covariates", kill_all, delay=0.6)
    stop_at(study, out, "fit", kill_all, iteration=1)
    ending = stop_at(
        study, out, "fit", lambda process: os.killpg(process.pid, signal.SIGINT), iteration=WARMUP
    )
    assert ending.endswith("Nothing finished is lost, and the same command carries on from here.\n")
    assert first_iteration(out) > 0
    for stage in ("scores", "maps", "stands", "report"):
        if stage == "report" or not list(out.glob(f"{stage}/*.*")):
            stop_at(study, out, stage, kill_all, delay=0.5)
    run(study, out)
    assert_same_results(expected, out)
    assert (out / "report.html").read_text().rstrip().endswith("</html>")
    assert not list(out.rglob(".partial-*"))


def test_jobs_that_outlive_snakemake_do_no_harm(undisturbed, tmp_path):
    study, expected = undisturbed
    stop_at(study, tmp_path / "out", "fit", lambda process: process.kill(), iteration=1)
    run(study, tmp_path / "out")
    assert_same_results(expected, tmp_path / "out")


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted: it takes root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_is_named_and_loses_nothing_finished(undisturbed, small_disk):
    study, expected = undisturbed
    out = small_disk / "out"
    needed_kb = sum(path.stat().st_size for path in expected.rglob("*") if path.is_file()) // 1000
    for share in (0.08, 0.4, 0.85):
        subprocess.run(
            ["mount", "-o", f"remount,size={int(share * needed_kb)}k", small_disk], check=True
        )
        screen = run(study, out, status=1)
        assert "is full" in screen.strip().splitlines()[-1]
        assert "Traceback" not in screen
    before = job_logs(out)
    subprocess.run(["mount", "-o", "remount,size=500m", small_disk], check=True)
    run(study, out)
    assert job_logs(out)["plot_covariates"] == before["plot_covariates"]
    assert_same_results(expected, out)
