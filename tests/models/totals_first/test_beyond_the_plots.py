"""Under a canopy that is lower or taller than any plot's, the totals follow its heights."""

import numpy as np
import pytest
import xarray as xr

from oracles.totals_first.forests import design_of, made_up_forest
from standtable.models.fit import Fit
from standtable.models.predictor import Places
from standtable.models.totals_first.model import canopy


def heights(top_m, dim):
    given = {"chm_p95": top_m, "chm_mean": 0.7 * top_m}
    return xr.Dataset({name: (dim, values, {"source": "chm"}) for name, values in given.items()})


@pytest.fixture(scope="module")
def fit(quick_fit):
    """The plots' top heights run from 15 to 25 m, and a stem's volume goes as its diameter^2.5."""
    inventory, covariates = made_up_forest(np.random.default_rng(1), 30, groups=1)
    inventory["stem_value"][:, 0] = 2e-4 * inventory["stem_dbh_cm"] ** 2.5
    height = covariates["height"].values
    top_m = np.interp(height, [height.min(), height.max()], [15, 25])
    fit = quick_fit(
        design_of(
            inventory, heights(top_m, "plot").assign_coords(plot=inventory["plot"]), spatial=False
        ),
        16,
    )
    return Fit(fit.design, fit.draws.isel(sample=np.zeros(2000, int)))


def totals_under(fit, top_m, bare=False, hold=True):
    """(place, total, sample) on a hectare. The places share their random numbers."""
    values, count = heights(np.array(top_m, float), "cell"), len(top_m)
    columns = fit.form.canopy_columns(fit.design, values, np.broadcast_to(bare, count), hold=hold)
    x = fit.form.encode(fit.design, values, "cell", hold=hold)[0]
    places = Places(np.zeros((count, 2)), x, np.zeros(count, np.uint64), columns)
    (drawn,) = fit.form.predictor(fit, 1).cells(places, 1.0)
    return np.stack(
        [
            own.sum(axis=(1, 2)).reshape(count, -1)
            for own in (drawn.basal_area_m2, drawn.stems, drawn.values)
        ],
        1,
    )


def test_the_gains_are_the_powers_of_the_heights(fit):
    assert fit.design["diameter_exponent"].values == pytest.approx([0, -2, 0.5])
    beyond, (a, b, c, d) = np.log([[1, 1, 1], [1.2, 1.1, 1], [0.9, 1, 1]]), (0.8, 1.5, 0.2, 0.4)
    rule = canopy.HeightRule(fit.design.assign_attrs(high_basal_area_m2_ha=40))
    diameter = 1.1 ** (2 * np.exp(0.7 * (b - 1.5) / 0.4))
    expected = [
        [1] * 3,
        1.2**a * np.array([1, diameter**-2, diameter**0.5 * 1.1**c]),
        0.9**a * (0.9**-d) ** np.array([0, -2, 0.5]),
    ]
    np.testing.assert_allclose(rule.gains(beyond, np.c_[[a, b, c, d, 1, 1]])[..., 0], expected)


def test_a_taller_canopy_holds_more_with_a_doubt_that_grows(fit):
    tall, *taller = totals_under(fit, [29, 31, 34])[:, 0]
    for basal_area, top_m in zip(taller, (31, 34), strict=True):
        exponents = np.log(basal_area / tall) / np.log(top_m / 29)
        assert [np.median(exponents), exponents.std()] == pytest.approx([1, 0.45], abs=0.05)


def test_one_tall_plot_does_not_make_its_height_usual():
    inventory, _ = made_up_forest(np.random.default_rng(1), 30, groups=1)

    def stem_factors(tall_plots):
        top_m = np.r_[np.linspace(24, 28, 30 - tall_plots), 33 + 0.1 * np.arange(tall_plots)]
        values = heights(top_m, "plot").assign_coords(plot=inventory["plot"])
        rule = canopy.HeightRule(design_of(inventory, values, spatial=False))
        beyond = rule.beyond(rule.log_heights(heights(np.array([27, 33.0]), "cell"), 2))
        return rule.gains(beyond, np.c_[[1, 1.5, 0, 0, 0, np.log(0.5)]])[:, 1, 0]

    assert stem_factors(1) == pytest.approx([1, np.exp(-1)])
    assert stem_factors(2) == pytest.approx([1, 1])


def test_no_height_gives_more_than_a_forest_can_carry(fit):
    tallest, mast = totals_under(fit, [25, 300])[:, 0].mean(axis=1)
    assert mast / tallest == pytest.approx(
        120 / fit.design.attrs["high_basal_area_m2_ha"], rel=0.05
    )


def test_the_stock_falls_to_nothing_with_the_canopy(fit):
    drawn = totals_under(fit, [15, 12, 9, 6, 1.5, 20], bare=np.arange(6) == 5)
    assert (np.diff(drawn[:5, [0, 2]].mean(axis=2), axis=0) < 0).all()
    assert np.mean(drawn[4] == 0) > 0.95
    assert not drawn[5].any()


def test_only_a_canopy_well_outside_the_range_is_marked(fit):
    values = heights(np.array([10, 14.5, 20, 26, 35]), "cell")
    outside = fit.form.encode(fit.design, values, "cell", hold=True)[1]
    assert outside.tolist() == [True, False, False, False, True]
    assert not fit.form.canopy_columns(fit.design, values, np.zeros(5, bool), hold=False).any()


def test_a_place_without_heights_is_ordinary_beside_one_very_tall_plot():
    inventory, _ = made_up_forest(np.random.default_rng(1), 30, groups=1)
    values = heights(np.r_[np.linspace(24, 28, 29), 45], "plot")
    design = design_of(inventory, values.assign_coords(plot=inventory["plot"]), spatial=False)
    assert not canopy.HeightRule(design).beyond(np.zeros((1, 2))).any()


def test_old_growth_may_have_thicker_stems_than_any_measured_unless_the_top_class_is_closed(fit):
    def thickest_mean_stem_cm(fit):
        basal_area, stems, _ = totals_under(fit, [45])[0]
        return np.quantile(200 * np.sqrt(basal_area / stems / np.pi), 0.9)

    stems = fit.design.isel(stem=fit.design["stem_dbh_cm"].values < 55)
    assert thickest_mean_stem_cm(Fit(stems, fit.draws)) > 70
    closed = stems.assign_coords(dbh_max_cm=stems["dbh_max_cm"].clip(max=60))
    assert thickest_mean_stem_cm(Fit(closed, fit.draws)) == pytest.approx(60, rel=0.05)
