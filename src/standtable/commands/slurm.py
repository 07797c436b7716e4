"""Keeping sight of SLURM's jobs on a cluster that keeps no accounts.

Snakemake's plugin asks `sacct` wherever it is installed, even if it cannot answer. `squeue` always
can, but forgets a finished job after `MinJobAge`, and the plugin's pauses grow to three minutes.
Either way a finished job would be awaited for ever.
"""

import asyncio
import subprocess
from typing import Any

_LOOKS_IN_MIN_JOB_AGE = 3  # With fewer, the plugin goes back to sacct.


def keep_sight_of_jobs(executor: Any, settings: Any) -> None:
    if not type(executor).__module__.endswith("plugin_slurm"):
        return
    from snakemake_executor_plugin_slurm.job_status_query import get_min_job_age

    if settings.status_command == "sacct" and _has_accounts():
        return
    settings.status_command = "squeue"
    if not (age_s := get_min_job_age()):  # At 0, SLURM forgets no job.
        return
    longest_s = age_s / _LOOKS_IN_MIN_JOB_AGE
    first_s = settings.init_seconds_before_status_checks
    settings.init_seconds_before_status_checks = min(first_s, int(longest_s) or longest_s)
    executor.sleep = lambda: asyncio.sleep(
        min(executor.next_seconds_between_status_checks, longest_s)
    )


def _has_accounts() -> bool:
    asked = subprocess.run(["sacct", "--noheader", "--jobs", "1"], capture_output=True, check=False)
    return asked.returncode == 0
