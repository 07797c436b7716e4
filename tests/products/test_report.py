"""The report of two small studies that differ in every way they can, read in Chromium."""

import hashlib
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely
import yaml
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from browsing import chromium
from standtable.files.layout import Layout
from standtable.files.output_tables import read_output_table
from standtable.products.report.results import Results
from standtable.products.report.verdicts import best_model, doubts
from standtable.simulation import layout as example
from standtable.simulation.small import write_small_study
from standtable.study.loading import load_study

pytestmark = pytest.mark.slow

SNAKEFILE = Path(__file__).parents[2] / "Snakefile"
ODD_STAND = "</script><b id=injected>&amp;"
ODD_GROUPS = [r"_$\frac{$ <i id=injected>", "../pines", "épicéa", "other"]
ACRE_HA = 0.40468564224


def run(study):
    command = [sys.executable, "-m", "snakemake", "-s", SNAKEFILE, "--cores", "1"]
    command += ["--configfile", study, "--directory", study.parent]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    return study.parent / "results"


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """Four groups, LiDAR, roll-ups, a holdout, a refit, exports, US units and awkward names."""
    folder = tmp_path_factory.mktemp("full")
    study = write_small_study(
        folder,
        name="<u id=injected>Forest",
        units="us",
        groups=dict(zip(ODD_GROUPS, [["ABBA"], ["PIST"], ["PIRU"], "rest"], strict=True)),
        models={"canopy": {"covariates": ["P95"], "factors": 1}, "flat": {"spatial": False}},
        maps={"model": "canopy", "refit": True},
        stands={"path": example.UNITS_FILE, "id": "unit", "group_by": "side"},
        thresholds={"dense": {"above": 500}},
        exports={"year": 2020, "draws": 1, "fvs": {"variant": "NE"}},
    )
    units = gpd.read_file(folder / example.UNITS_FILE)
    units.loc[2, "unit"] = ODD_STAND
    (folder / example.UNITS_FILE).unlink()
    units.assign(side=list("nnss")).to_file(folder / example.UNITS_FILE)
    return run(study)


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """One group and one class, with no LiDAR, stands, holdout or spatial effect."""
    study = write_small_study(
        tmp_path_factory.mktemp("bare"),
        class_count=1,
        with_lidar=False,
        groups={"trees": "rest"},
        models={"flat": {"spatial": False}},
        holdout={"fraction": 0},
        stands=None,
    )
    return run(study)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def opened(browser, out):
    """Open the page, check what must hold of any report, and return its figures' names."""
    browser.get((out / "report.html").as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return [...document.images].every((i) => i.naturalWidth > 300)")
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    assert not {"nan", "NaN", "None", "undefined"} & set(text(browser, "body").split())
    names = [
        f.get_attribute("data-name") for f in browser.find_elements(By.CSS_SELECTOR, "[data-name]")
    ]
    assert sorted(names) == sorted(path.stem for path in (out / "figures").glob("*.png"))
    return set(names)


def text(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector).text


def figures_in(browser, selector):
    return [float(part) for part in text(browser, selector).replace("–", " ").split()]


def totals_of(out, stand):
    totals = read_output_table(out / "stands/totals.csv", ("stand", "group"))
    rows = totals[(totals["stand"] == stand) & (totals["group"] == "all")]
    return rows.set_index("quantity")[["mean", "lower", "upper"]]


def test_the_page_holds_every_figure_and_keeps_names_as_text(browser, full):
    names = opened(browser, full)
    assert names >= {
        *(
            "plot_map",
            "fitted_distributions_2",
            "waveform",
            "holdout_scores_2",
            "holdout_calibration",
        ),
        *("beta_1", "beta_unscaled_2", "gamma_variances", "gamma_correlations", "ranges", "traces"),
        *("map_totals", "map_chances"),
    }
    assert sum(name.startswith("classes_") for name in names) == 4 * 2
    assert not browser.find_elements(By.ID, "injected")
    assert text(browser, "h1") == "<u id=injected>Forest"
    assert text(browser, "#stand-table thead th:nth-child(2)") == ODD_GROUPS[0]
    assert "fitted to 30 of 30 plots" in text(browser, "#lead")
    assert {"forest_mean", "knn"} <= set(text(browser, "#holdout").split())
    assert "loosens the gate" in text(browser, "#warnings")


def test_the_forests_table_is_in_us_units_and_beside_the_plots_mean(browser, full):
    opened(browser, full)
    shown = figures_in(browser, "#stand-table .marked td:last-child")
    assert shown == pytest.approx(
        list(totals_of(full, "all").loc["trees_per_ha"] * ACRE_HA), abs=0.5
    )
    assert text(browser, "#stand-table tbody th") == "5–8"
    plots = pd.read_csv(full / "tables/observed.csv").groupby("plot_id")["trees_per_ha"].sum()
    mean, error = text(browser, "#against-plots .marked td:nth-child(3)").split(" ± ")
    assert float(mean) == pytest.approx(plots.mean() * ACRE_HA, abs=0.5)
    assert float(error) == pytest.approx(plots.sem() * ACRE_HA, abs=0.05)


def test_a_click_on_a_stand_shows_its_table_and_its_bands(browser, full):
    opened(browser, full)
    stands = gpd.read_file(full / "stands/stands.gpkg", layer="stands").set_index("stand")
    west, south, east, north = stands.total_bounds
    svg = browser.find_element(By.ID, "stand-map")
    pixels = svg.size["width"] / (1.02 * max(east - west, north - south))
    for name in [*stands.index[1:], stands.index[0]]:
        x, y = shapely.maximum_inscribed_circle(stands.geometry[name]).coords[0]
        offset = (x - (west + east) / 2) * pixels, ((south + north) / 2 - y) * pixels
        browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", svg)
        ActionChains(browser).move_to_element_with_offset(svg, *offset).click().perform()
        assert text(browser, "#stand-name") == name
        basal_area = totals_of(full, name).loc["basal_area_m2_ha"] * 4.356
        shown = figures_in(browser, "#chosen-table .marked + tr td:last-child")
        assert shown == pytest.approx(list(basal_area), abs=0.5)
        assert len(browser.find_elements(By.CSS_SELECTOR, "#stand-charts .band")) == 4 * 3
    Select(browser.find_element(By.ID, "stand-choice")).select_by_visible_text("side=n")
    assert text(browser, "#stand-name") == "side=n"
    assert not browser.find_elements(By.ID, "injected") and browser.get_log("browser") == []


def test_the_record_has_the_inputs_checksums_and_the_defaults(browser, full):
    opened(browser, full)
    for summary in browser.find_elements(By.TAG_NAME, "summary"):
        summary.click()
    for path in [full.parent / example.TREES_FILE, *full.parent.glob("lidar/*.laz")]:
        assert hashlib.sha256(path.read_bytes()).hexdigest() in text(browser, "#checksums")
    study = yaml.safe_load(text(browser, "#study"))
    assert study["models"]["canopy"]["neighbours"] == 15 and len(study["priors"]["range_m"]) == 2
    assert "PDAL" in text(browser, "#versions")


def test_the_barest_study_has_a_report(browser, bare):
    assert opened(browser, bare) == {
        *("plot_map", "fitted_distributions", "beta", "traces", "map_totals"),
        *("classes_trees_median", "classes_trees_range"),
    }
    assert "the predictions are untested" in text(browser, "#best")
    assert not browser.find_elements(By.ID, "stand-map")
    shown = figures_in(browser, "#stand-table .marked td:last-child")
    assert shown == pytest.approx(list(totals_of(bare, "all").loc["trees_per_ha"]), abs=0.5)


@pytest.mark.parametrize("behind", [0, 0.01, 0.2])
def test_a_mapped_model_that_lost_the_holdout_is_warned_of(full, behind):
    results = Results(load_study(full.parent / "study.yaml"), Layout(full))
    gaps = [behind, 0 if behind else 0.3, 0.5]
    scores = pd.DataFrame(
        {
            "model": ["canopy", "flat", "knn"],
            "log_score": [1 + gap for gap in gaps],
            "log_score_difference": gaps,
            "log_score_se": 0.02,
            "squared_error": [2, 3, 1 if behind else 4],
            "coverage": 0.95,
        }
    )
    results.table = lambda path: scores
    warnings = " ".join(doubts(results, [], 0))
    assert best_model(results).startswith("flat" if behind else "canopy")
    assert ("lost the holdout to flat" in warnings) == (behind > 0)
    assert ("the baseline knn has a lower squared error" in warnings) == (behind > 0)
    assert ("Consider maps.model: flat" in warnings) == (behind > 0.04)
