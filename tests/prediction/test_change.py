"""Change between two years: its summaries, the paired plots' estimate, and a whole run.

That run is then asked for new plots.
"""

import json
from xml.etree import ElementTree as ET

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy import stats

from oracles.totals_first.forests import design_of, made_up_forest
from standtable.evaluation.bias import map_warnings
from standtable.evaluation.totals import TOTALS
from standtable.inventory.paired import paired_change
from standtable.models.fit import Fit
from standtable.prediction.change import StandChange, change_warnings
from standtable.study.change_keys import Change
from standtable.study.errors import InputError
from standtable.study.schema import Study
from tiny_inventory import write_study
from workflow_running import edit_study, job_logs, run

YEARS = 2000, 2005, 2010


@pytest.fixture(scope="module")
def forest():
    return made_up_forest(np.random.default_rng(4), plots=24, years=YEARS)


def test_the_change_is_taken_within_each_draw(forest):
    fit = Fit(design_of(*forest), xr.Dataset(coords={"sample": range(200)}))
    summary, random = StandChange(fit, Study()), np.random.default_rng(0)
    before, gain = random.uniform(50, 500, (3, 200, 2, 5)), random.normal(0.3, 1, (3, 200, 2, 5))
    found = summary(before, before + gain)
    data = summary.dataset({name: own[None] for name, own in found.items()}).isel(stand=0)
    ours = data["change_totals"].sel(amount="volume_m3", total_group="all").to_series()
    drawn = gain[2].sum(axis=(1, 2))
    ends = np.quantile(drawn, [0.5, 0.025, 0.975], method="inverted_cdf")
    np.testing.assert_allclose(ours, [drawn.mean(), *ends, (drawn > 0.03).mean()], atol=0.006)
    by_class = data["change_by_class"].sel(amount="trees_per_ha", change_statistic="mean")
    np.testing.assert_allclose(by_class, gain[0].mean(axis=0), atol=1e-5)
    assert not summary(before, before)["change_totals"].any()


def test_the_paired_plots_give_the_mean_of_their_differences(forest):
    inventory = forest[0].assign(area_ha=forest[0]["area_ha"] * 0 + 0.04)
    per_ha = (inventory["count"] / inventory["exposure_ha"]).sum(["group", "dbh_class"]).values
    differences = per_ha[2::3] - per_ha[0::3]
    own = {"total_group": "all", "quantity": "trees_per_ha"}
    paired = paired_change(inventory, 2000, 2010).sel(own)
    assert int(paired["plots"]) == 24
    assert float(paired["mean"]) == pytest.approx(differences.mean())
    assert float(paired["se"]) == pytest.approx(stats.sem(differences))
    longer = paired_change(inventory, 1995, 2015).sel(own)
    assert float(longer["mean"]) == pytest.approx(2 * differences.mean())
    assert np.isnan(paired_change(inventory, 2009, 2011)["mean"]).all()


def test_years_beyond_the_visits_are_flagged(forest):
    assert not change_warnings(forest[0], Change.model_validate({"from": 2000, "to": 2010}))
    (warning,) = change_warnings(forest[0], Change.model_validate({"from": 2005, "to": 2030}))
    assert "2030 lies beyond the visits of 2000 to 2010" in warning


def test_a_mapped_year_beyond_the_visits_is_flagged(forest):
    def told(design, year):
        found = map_warnings(design, dict.fromkeys(TOTALS, np.nan), None, 0, year)
        return "".join(found)

    design = design_of(*forest)
    assert not told(design, None) and not told(design, 2010.9)
    assert "1999, lies before the first visit, in 2000" in told(design, 1999)
    assert told(design, 2011).endswith("an extrapolation.")
    assert not told(design.assign_attrs(flight_year=2011.0), None)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"change": {"from": 2010, "to": 2000}}, "must be an earlier year"),
        ({"change": {"from": 2000, "to": 2010}}, "Add plots.year and trees.year"),
        (
            {"change": {"from": 2000, "to": 2010}, "plots": {"year": "y"}, "trees": {"year": "y"}}
            | {"models": {"paper": {"form": "dynamic"}}},
            "form: totals_first",
        ),
    ],
)
def test_a_change_that_cannot_be_given_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        write_study(tmp_path, **keys)


@pytest.fixture(scope="module")
def out(tmp_path_factory, forest):
    tmp_path, inventory = tmp_path_factory.mktemp("change"), forest[0]
    plots = inventory[["plot_id", "year", "easting_m", "northing_m", "area_ha"]].to_dataframe()
    plots = plots.assign(x=plots["easting_m"] + 530_000, y=plots["northing_m"] + 4_966_000)
    trees = plots.loc[inventory["stem_plot"].values, ["plot_id", "year"]].assign(
        species=np.where(inventory["stem_group"], "PIAB", "FASY"),
        dbh=inventory["stem_dbh_cm"].values,
    )
    gate = {"max_r_hat": 9, "max_gelman_rubin": 9, "min_ess": 0}
    study = {
        "crs": "EPSG:26919",
        "units": "us",
        "plots": {"path": "plots.csv", "area_ha": "area_ha", "year": "year"},
        "trees": {"path": "trees.csv", "year": "year"},
        "groups": {"spruce": ["PIAB"], "other": "rest"},
        "classes": {"min_cm": 10, "width_cm": 15, "count": 3},
        "holdout": {"fraction": 0},
        "models": {"m": {"form": "totals_first"}},
        "mcmc": {"chains": 2, "warmup": 60, "draws": 100, "prediction_draws": 200, **gate},
        "change": {"from": 2000, "to": 2010},
    }
    plots.to_csv(tmp_path / "plots.csv", index=False)
    trees.to_csv(tmp_path / "trees.csv", index=False)
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    run(tmp_path / "study.yaml", tmp_path / "results")
    return tmp_path / "results"


@pytest.mark.slow
def test_a_run_finds_the_decline_in_stands_maps_and_report(out, forest):
    paired = paired_change(forest[0], 2000, 2010)
    paired = paired.sel(total_group="all", quantity="trees_per_ha")
    table = pd.read_csv(out / "stands/change.csv")
    assert ", ".join(table.columns[:9]) == (
        "stand, level, group, quantity, mean, median, lower, upper, chance_of_increase"
    )
    whole = table.query("group == 'all' and quantity == 'trees_per_ha'").iloc[0]
    assert whole["mean"] == pytest.approx(float(paired["mean"]), abs=1.5 * float(paired["se"]))
    assert whole["upper"] < 0 and whole["chance_of_increase"] < 0.025
    assert whole["mean_us"] == pytest.approx(whole["mean"] * 0.404686, rel=1e-4)
    with rasterio.open(out / "maps/change/totals/trees_per_ha_mean.tif") as raster:
        assert np.nanmean(raster.read(1)) == pytest.approx(whole["mean"], rel=0.1)
    with rasterio.open(
        out / "maps/per_acre/change/totals/trees_per_acre_chance_of_increase.tif"
    ) as raster:
        assert raster.units[0] == "probability" and np.nanmean(raster.read(1)) < 0.2
    assert "24 fitted plots with two visits" in (out / "report.html").read_text()


@pytest.mark.slow
def test_new_plots_are_added_to_a_finished_run_without_a_chain(out):
    before = job_logs(out)
    edit_study(out.parent / "study.yaml", new_plots={"count": 6})
    run(out.parent / "study.yaml", out)
    rerun = {name for name, time in job_logs(out).items() if time != before.get(name)}
    assert rerun == {"choose_plots", "write_project", "write_report", "write_stands"}

    table, curve = (pd.read_csv(out / f"new_plots/{name}.csv") for name in ("plots", "curve"))
    assert table["rank"].tolist() == [1, 2, 3, 4, 5, 6]
    assert table["expected_error_percent"].tolist() == curve["expected_error_percent"][1:7].tolist()
    layer = gpd.read_file(out / "new_plots/plots.gpkg")
    assert layer.get_coordinates().to_numpy() == pytest.approx(table[["x", "y"]].to_numpy())
    waypoints = ET.parse(out / "new_plots/plots.gpx").findall("{*}wpt")
    degrees = np.array([[own.get("lon"), own.get("lat")] for own in waypoints], float)
    assert degrees == pytest.approx(layer.to_crs(4326).get_coordinates().to_numpy(), abs=1e-6)
    section = (out / "report.html").read_text().split('id="new-plots"')[1].split("</section>")[0]
    assert section.count("<img") == 2
    assert f"{curve['expected_error_percent'][6]:.1f}%" in section
    assert "no probability sample" in section
    assert "new_plots/plots.gpkg" in (out / "maps/project.qgs").read_text()
