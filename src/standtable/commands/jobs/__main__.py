"""Runs one job: `python -m standtable.commands.jobs JOB_FILE LOG THREADS [WILDCARD ...]`."""

import errno
import importlib
import logging
import os
import sys
from pathlib import Path

from standtable.commands.faults import record_fault
from standtable.commands.jobs.job import Job
from standtable.files.atomic import read_json
from standtable.files.layout import Layout
from standtable.study.errors import InputError
from standtable.study.schema import Study

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "GDAL", "RAYON")


def main(job_file: str, log: str, threads: str, *wildcards: str) -> int:
    layout = Layout(Path(job_file).parents[2])
    # The libraries read these when they load, so the job's module is imported afterwards.
    os.environ.update({f"{library}_NUM_THREADS": threads for library in _THREAD_LIMITS})
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    os.environ["STANDTABLE_KERNELS"] = str(layout.work.absolute() / "kernels")
    logging.basicConfig(filename=log, filemode="w", format="%(asctime)s %(message)s")
    logging.getLogger("standtable").setLevel(logging.INFO)
    logging.captureWarnings(True)

    settings = read_json(Path(job_file))
    module, function = settings["function"].split(".")
    job = Job(Study.model_validate(settings["study"]), layout, settings["arguments"], int(threads))
    try:
        getattr(importlib.import_module(f"{__package__}.{module}"), function)(job, *wildcards)
    except InputError as error:
        fault = str(error)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        logging.exception("The job failed")
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            fault = (
                f"The disk that holds {layout.root.absolute()} is full. Free some and run again."
            )
        else:
            fault = f"A step failed unexpectedly ({error!r}). See {Path(log).absolute()}."
    else:
        return 0
    logging.error(fault)
    record_fault(layout, fault)
    return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
