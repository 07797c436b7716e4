"""Runs one job: `python -m standtable.stages.jobs STEP SETTINGS LOG THREADS [--NAME PATH ...]`."""

import os
import sys

from standtable.stages.jobs.forking import run_forked

if (status := run_forked(sys.argv[1:])) is None:
    import logging

    from standtable.stages.jobs.running import run_job

    status = run_job(*sys.argv[1:])
    logging.shutdown()
    sys.stdout.flush()
os._exit(status)  # Every file is closed; taking the libraries apart would only cost time.
