"""Runs one job: `python -m standtable.commands.jobs JOB_FILE LOG THREADS [WILDCARD ...]`."""

import gc
import hashlib
import importlib
import logging
import os
import sys
from pathlib import Path

from standtable.commands import faults
from standtable.commands.jobs.job import Job
from standtable.commands.progress import Progress
from standtable.commands.usage import cpu_seconds, peak_mb
from standtable.files.atomic import read_json
from standtable.files.layout import Layout
from standtable.kernels.locks import wait_for_lock
from standtable.study.schema import Study

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "GDAL", "RAYON")
_log = logging.getLogger("standtable")


def main(job_file: str, log: str, threads: str, *wildcards: str) -> int:
    layout = Layout(Path(job_file).parents[2])
    # The libraries read these when they load, so the job's module is imported afterwards.
    os.environ.update({f"{library}_NUM_THREADS": threads for library in _THREAD_LIMITS})
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    os.environ["STANDTABLE_KERNELS"] = str(layout.work.absolute() / "kernels")
    name = hashlib.sha256(log.partition("logs/")[2].encode()).hexdigest()[:16]
    fault_file = faults.fault_file(layout, name)
    try:
        # The same job may have outlived an earlier run. Its outputs must not land after ours.
        with wait_for_lock(layout.work / "locks" / name):
            logging.basicConfig(filename=log, filemode="w", format="%(asctime)s %(message)s")
            logging.captureWarnings(True)
            logging.raiseExceptions = False
            _log.setLevel(logging.INFO)
            fault_file.unlink(missing_ok=True)
            _run(read_json(Path(job_file)), layout, name, int(threads), wildcards)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if logging.root.handlers:
            _log.exception("The job failed")
        faults.record_fault(fault_file, faults.describe(error, layout, Path(log).absolute()))
        return 1
    return 0


def _run(
    settings: dict, layout: Layout, name: str, threads: int, wildcards: tuple[str, ...]
) -> None:
    module, function = settings["function"].split(".")
    with Progress(layout, name, module) as progress:
        # Collecting garbage while the libraries load only finds none, slowly.
        gc.disable()
        work = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        study = Study.model_validate(settings["study"])
        gc.freeze()
        gc.enable()
        started = cpu_seconds()
        work(Job(study, layout, settings["arguments"], threads, progress), *wildcards)
    used = started, cpu_seconds() - started, peak_mb()
    _log.info("Done: %.2f CPU s to start, %.2f to work, and %.0f MB at most", *used)


if __name__ == "__main__":
    status = main(*sys.argv[1:])
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)  # Every file is closed; taking the libraries apart would only cost time.
