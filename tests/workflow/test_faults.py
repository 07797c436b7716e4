"""A fault ends a run with one message, last on the screen, and harms nothing finished."""

import pandas as pd
import pytest

from standtable.kernels.locks import try_lock
from standtable.simulation.small import write_small_study
from workflow_running import ROOT, SNAKEMAKE, STANDTABLE, call, edit_study, run


@pytest.fixture
def study(tmp_path):
    return write_small_study(tmp_path / "study", with_lidar=False)


def snakemake(study, *words, **options):
    arguments = "--snakefile", ROOT / "Snakefile", "--directory", study.parents[1], "--cores", 2
    return call(*SNAKEMAKE, *words, *arguments, "--configfile", study, **options)


def last_line(screen):
    assert "Traceback" not in screen
    return screen.strip().splitlines()[-1]


def test_a_bad_diameter_stops_both_commands_before_any_job(study, tmp_path):
    trees = pd.read_csv(study.parent / "trees.csv")
    trees.loc[5, "dbh_cm"] = -999
    trees.to_csv(study.parent / "trees.csv", index=False)
    for screen in (snakemake(study, status=1), run(study, tmp_path / "out", status=1)):
        assert all(word in last_line(screen) for word in ("trees.csv", "row 7", "-999"))
    assert not list(tmp_path.glob("*/tables"))


def test_a_study_file_replaces_the_examples(study, tmp_path):
    study.write_text(
        study.read_text().replace("shade_tolerant", "NO").replace("shade_intolerant", "../x")
    )
    snakemake(study, "tables")
    assert set(pd.read_csv(tmp_path / "results/tables/observed.csv")["group"]) == {"NO", "../x"}


def test_a_target_without_its_inputs_is_named(study, tmp_path):
    screen = run(study, tmp_path / "out", "--target", "exports", status=1)
    assert "exports section" in last_line(screen)


def test_a_folder_in_use_is_refused(study, tmp_path):
    with try_lock(tmp_path / "out/work/run.lock"):
        assert "in use by another run" in last_line(run(study, tmp_path / "out", status=1))


def test_chains_that_never_pass_stop_the_run_before_any_map(study, tmp_path):
    edit_study(study, mcmc={"chains": 2, "draws": 20, "max_draws": 40, "min_ess": 5000})
    screen, out = snakemake(study, status=1), tmp_path / "results"
    ending = screen[screen.rindex("Model spatial did not converge in 40 draws") :]
    assert "mcmc.max_draws" in ending
    assert "are kept in" in last_line(screen)
    worst = pd.read_csv(out / "models/spatial/diagnostics.csv").nsmallest(1, "ess_bulk")
    assert worst["parameter"].item() in ending
    assert not list(out.glob("maps/*.tif"))
    refusal = call(
        *STANDTABLE,
        "predict",
        out / "models/spatial/posterior.nc",
        study,
        "--out",
        tmp_path / "p",
        status=1,
    )
    assert "did not pass the gate" in last_line(refusal)
