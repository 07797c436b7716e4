import sys

import pytest

from standtable.simulation.small import write_small_study
from workflow_running import ROOT, call, environment


@pytest.mark.slow
def test_the_wheel_runs_a_study_to_the_report_in_a_clean_environment(tmp_path):
    study = write_small_study(tmp_path / "study")
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    call(tmp_path / "venv/bin/pip", "install", "--no-compile", *tmp_path.glob("standtable-*.whl"))
    clean = environment(PYTHONPATH="")
    call(tmp_path / "venv/bin/standtable", "run", study, cwd=tmp_path, env=clean)
    assert "<table" in (tmp_path / "results/report.html").read_text()
    assert str(tmp_path / "venv") in (tmp_path / "results/logs/snakemake.log").read_text()
