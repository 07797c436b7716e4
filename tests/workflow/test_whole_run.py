"""A small study through real Snakemake and real PDAL."""

import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from rio_cogeo.cogeo import cog_validate

import standtable
from standtable.simulation.small import write_small_study
from workflow_running import (
    ROOT,
    SNAKEMAKE,
    STANDTABLE,
    assert_same_results,
    call,
    edit_study,
    environment,
    imported,
    job_logs,
    raster,
    run,
)

COLUMNS = {
    "tables/observed.csv": "plot_id group dbh_min_cm dbh_max_cm count trees_per_ha holdout",
    "covariates/plots.csv": "plot_id " + " ".join(f"P{k}" for k in range(5, 101, 5)),
    "models/spatial/diagnostics.csv": "parameter gelman_rubin r_hat ess_bulk ess_tail",
    "models/spatial/holdout.csv": "plot_id group dbh_min_cm observed mean sd lower upper log_score",
    "scores/dic.csv": "model mean_deviance p_d dic",
    "scores/holdout.csv": "model group dbh_min_cm log_score squared_error dawid_sebastiani "
    "coverage",
    "stands/tables.csv": "stand area_ha covered_share group dbh_min_cm dbh_max_cm mean "
    "median lower upper",
    "stands/totals.csv": "stand group quantity mean median lower upper",
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """With the real gate, and chains so short that they must be extended to pass it."""
    folder = tmp_path_factory.mktemp("whole") / "forêt d'essai {1}"
    study = write_small_study(folder, mcmc={"warmup": 200, "draws": 18, "prediction_draws": 150})
    out = folder.parent / "mes résultats"
    return study, out, run(study, out, env=environment(PYTHONPROFILEIMPORTTIME=1))


def test_every_fixed_output_is_made(finished):
    _, out, screen = finished
    for name, columns in COLUMNS.items():
        table = pd.read_csv(out / name)
        assert len(table), name
        assert set(columns.split()) <= set(table.columns), name
    statistics = ("median", "mean", "lower", "upper", "range")
    maps = [out / f"maps/shade_tolerant_{statistic}.tif" for statistic in statistics]
    grids = set()
    for path in [*maps, out / "covariates/percentiles.tif"]:
        with rasterio.open(path) as source:
            grids.add((source.crs, source.transform, source.shape))
        assert cog_validate(path, strict=True, quiet=True)[0], path.name
    assert len(grids) == 1
    assert str(out / "report.html") in screen
    assert "Building DAG" not in screen
    assert "Building DAG" in (out / "logs/snakemake.log").read_text()


def test_short_chains_are_extended_as_separate_jobs_until_they_pass(finished):
    _, out, _ = finished
    length = xr.load_dataset(out / "models/spatial/posterior.nc", group="posterior").sizes["draw"]
    assert length > 18
    assert {f"chain/spatial/length{n}-chain{c}" for n in (18, length) for c in (1, 2, 3)} <= set(
        job_logs(out)
    )
    diagnostics = pd.read_csv(out / "models/spatial/diagnostics.csv")
    assert diagnostics["ess_bulk"].min() >= 100
    assert diagnostics["r_hat"].max() <= 1.05


def test_no_job_loads_the_form_that_is_not_used_and_so_none_compiles_it(finished):
    _, out, screen = finished
    modules = imported(screen, out)
    assert {"standtable.models.dynamic.gradient", "standtable.models.dynamic.predictor"} <= modules
    assert not [name for name in modules if "totals_first" in name]


def test_a_comment_or_other_cores_rerun_nothing(finished):
    study, out, _ = finished
    before = job_logs(out)
    study.write_text(study.read_text() + "# A comment.\n")
    run(study, out, cores=1)
    assert job_logs(out) == before


def test_the_python_api_gives_the_workflows_results(finished):
    path, out, _ = finished
    study = standtable.load_study(path)
    fit, saved = standtable.fit(study), standtable.load_fit(out / "models/spatial/posterior.nc")
    xr.testing.assert_equal(fit["posterior"].to_dataset(), saved["posterior"].to_dataset())
    cells = standtable.predict(saved, study)
    with rasterio.open(out / "maps/shade_tolerant_median.tif") as source:
        mapped = np.array(
            list(source.sample(zip(cells["x"].values, cells["y"].values, strict=True)))
        )
    np.testing.assert_array_equal(
        cells["trees_per_ha"].sel(statistic="median", group="shade_tolerant"), mapped.T
    )


def test_a_saved_fit_is_mapped_without_the_tree_lists(finished, tmp_path):
    study, out, _ = finished
    shutil.copytree(study.parent, tmp_path / "new", ignore=shutil.ignore_patterns("*.csv"))
    fit = shutil.copy(out / "models/spatial/posterior.nc", tmp_path / "fit.nc")
    edit_study(tmp_path / "new/study.yaml", maps={"tile_cells": 12})
    call(*STANDTABLE, "predict", fit, tmp_path / "new/study.yaml", "--out", tmp_path / "out")
    for name in ("shade_tolerant_median.tif", "shade_intolerant_range.tif"):
        np.testing.assert_array_equal(
            raster(tmp_path / "out/maps" / name), raster(out / "maps" / name)
        )
    assert (tmp_path / "out/stands/totals.csv").read_text() == (
        out / "stands/totals.csv"
    ).read_text()


@pytest.mark.slow
def test_another_workflow_uses_the_rules_as_a_module(finished, tmp_path):
    study, out, _ = finished
    (tmp_path / "Snakefile").write_text(
        f"""
module standtable:
    snakefile: {str(ROOT / "Snakefile")!r}
    config: {{"study": config["forest"], "out": "forest"}}

use rule * from standtable as forest_*
"""
    )
    call(*SNAKEMAKE, "forest_all", "--cores", 1, "--config", f"forest={study}", cwd=tmp_path)
    assert_same_results(out, tmp_path / "forest")
