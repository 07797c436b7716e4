"""The real FVS, from the package pyfvs, in a process of its own."""

import ctypes
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd


def run_fvs(variant, folder):
    """Project `FVS_Run.key`, and return FVS's status, its printed output and its summaries."""
    command = [sys.executable, __file__, variant]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=False, timeout=300)
    assert done.returncode in (0, 10, 20), done.stderr
    with closing(sqlite3.connect(folder / "FVSOut.db")) as database:
        summaries = pd.read_sql("SELECT * FROM FVS_Summary2", database)
    printed = "".join(path.read_text("latin-1") for path in sorted(folder.glob("stand*.out")))
    return done.returncode, printed, summaries


def _project_each_stand(variant):
    """pyfvs stops after a file's first stand, so each gets a file of its own."""
    from pyfvs.fvs import FVS

    *stands, end = Path("FVS_Run.key").read_text().split("PROCESS\n")
    library, code, worst = FVS(variant).fvslib, ctypes.c_int(), 0
    for number, keywords in enumerate(stands):
        Path(f"stand{number}.key").write_text(f"{keywords}PROCESS\n{end}")
        assert library.fvs_step.fvs_init(f"stand{number}.key") == 0
        for _ in range(library.globals.ncyc):
            library.fvs_step.fvs_grow(lambda stage: 0)
        library.fvs_step.fvs_end()
        ctypes.CDLL(library.__file__).fvsgeticcode_(ctypes.byref(code))
        worst = max(worst, code.value)
    return 10 * worst


if __name__ == "__main__":
    sys.exit(_project_each_stand(sys.argv[1]))
