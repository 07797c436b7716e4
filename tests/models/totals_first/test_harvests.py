"""A cut plot counts in its stand and in the change, but not in what the canopy means."""

import numpy as np
import pytest
import shapely

from oracles.totals_first.forests import design_of, made_up_forest, per_hectare
from standtable.models.totals_first.model.harvests import Harvests
from standtable.models.totals_first.model.terms import Layout

PLOTS, YEARS = 48, (2005, 2015)
STANDS = list(shapely.box(100 * np.arange(6), 0, 100 * np.arange(1, 7), 100))
IN_FIRST_STAND = np.arange(2 * PLOTS) < 16
IS_LATER = np.arange(2 * PLOTS) % 2 == 1


def harvested(flight_year, left=0.1):
    """Six stands of eight plots. Between the visits, the first lost most of its stock."""
    inventory, covariates = made_up_forest(
        np.random.default_rng(6), PLOTS, groups=1, classes=2, years=YEARS
    )
    inventory["easting_m"][:] = 12.5 * (np.arange(2 * PLOTS) // 2 + 0.5)
    inventory["northing_m"][:] = 50
    # The canopy is one that tells the stock well.
    before = per_hectare(inventory)["basal_area"].to_numpy()[::2].repeat(2)
    covariates["height"][:] = np.sqrt(
        before * np.where(IN_FIRST_STAND & (flight_year > 2010), left, 1)
    )
    was_cut = inventory["stem_plot"].isin(inventory["plot"].values[IN_FIRST_STAND & IS_LATER])
    inventory["stem_trees_per_ha"][was_cut] *= left
    return design_of(
        inventory, covariates, flight_year, STANDS, covariates=["height"], spatial=False
    )


@pytest.mark.parametrize(("flight_year", "parted"), [(2005, IS_LATER), (2015, ~IS_LATER)])
def test_the_visits_that_a_cut_parts_from_the_canopy_are_named_and_set_apart(flight_year, parted):
    design = harvested(flight_year)
    cut = design["cut"].values
    np.testing.assert_array_equal(cut, IN_FIRST_STAND & parted)
    assert not design["known"][cut].any() and design["known"][~cut].all()
    assert ", ".join(design["plot"].values[cut]) in design.attrs["findings"]


def test_the_death_of_one_great_tree_is_no_harvest():
    inventory, covariates = made_up_forest(
        np.random.default_rng(6), PLOTS, groups=1, classes=2, years=YEARS
    )
    great = np.argmax(inventory["stem_plot"].values == inventory["plot"].values[0])
    inventory["stem_dbh_cm"][great] = 400
    design = design_of(inventory, covariates, covariates=[], spatial=False)
    before, after = per_hectare(design)["basal_area"].to_numpy()[:2]
    assert after < before / 4 and not design["cut"].any()


def test_growth_and_deaths_are_no_harvest():
    assert not harvested(2005, left=1)["cut"].any()


@pytest.mark.parametrize("flight_year", YEARS)
def test_a_cut_stand_has_what_its_plots_had_and_the_others_lose_nothing(flight_year):
    layout = Layout(design := harvested(flight_year))
    before, after = per_hectare(design).to_numpy()[IN_FIRST_STAND].reshape(8, 2, 3).mean(axis=0)
    harvests, (first, *_, last) = Harvests(layout, 1, 4000), layout.plot_stands
    seen, other, year = (before, after, 2015) if flight_year == 2005 else (after, before, 2005)

    def mean_totals(stand, year):
        factor, added = harvests.effect(int(stand), year).mean(axis=2)
        return seen * factor + added

    change = np.abs(other - seen)
    np.testing.assert_allclose((mean_totals(first, year) - other) / change, 0, atol=0.04)
    np.testing.assert_allclose(
        (mean_totals(first, 2010) - (seen + other) / 2) / change, 0, atol=0.04
    )
    np.testing.assert_allclose(mean_totals(first, flight_year), seen)
    np.testing.assert_allclose((mean_totals(last, year) - seen) / change, 0, atol=0.02)
    # One stand in six was cut, and so may one without plots be.
    assert 0.12 < np.mean(np.abs(mean_totals(12345, year) - seen) / change) < 0.3


def test_the_predicted_change_is_that_of_all_the_plots(quick_fit):
    fit = quick_fit(harvested(2005), 40)
    plots, found = (
        Layout(fit.design).plots.take(IS_LATER),
        per_hectare(fit.design)["basal_area"].to_numpy(),
    )
    before, after = (
        next(fit.form.predictor(fit, 1, year).cells(plots, 1.0)).mean_basal_area_m2_ha.sum(
            axis=(1, 2)
        )
        for year in YEARS
    )
    change = np.diff(found.reshape(6, 8, 2)).mean(axis=(1, 2))
    assert change[0] < -10
    assert (after - before).reshape(6, 8).mean(axis=1) == pytest.approx(
        change, abs=0.1 * abs(change[0])
    )
