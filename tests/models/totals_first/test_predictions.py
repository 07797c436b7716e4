"""The predictions' parts against plain NumPy and SciPy, and the stands' moments."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

from oracles.totals_first.forests import design_of, made_up_forest, with_crowns
from standtable.models.design import site_coordinates
from standtable.models.fit import Fit
from standtable.models.form import form_of
from standtable.models.predictor import Block, Places
from standtable.models.totals_first.model.terms import Category, CrownShape, Layout, Space
from standtable.models.totals_first.predict.absence import with_absences
from standtable.models.totals_first.predict.adjustments import Adjustments
from standtable.models.totals_first.predict.counts import draw_stems
from standtable.models.totals_first.predict.fields import Fields
from standtable.models.totals_first.predict.patches import whole_places
from standtable.models.totals_first.predict.tables import Forest, add_patches
from standtable.prediction.places import plot_places

SAMPLES = 4000


def one_draw(fit):
    """The fit's first draw many times over, so that only prediction's own noise is left."""
    return Fit(fit.design, fit.draws.isel(sample=np.zeros(SAMPLES, int)))


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(design_of(*made_up_forest(np.random.default_rng(2))))


@pytest.fixture(scope="module")
def visited(quick_fit):
    forest = made_up_forest(np.random.default_rng(2), plots=25, years=(2000, 2005, 2010))
    return quick_fit(design_of(*forest, flight_year=2005))


def places_of(fit, points, unit="a"):
    columns = {"height": 20.0, "wet": 0.5, "unit": unit}
    values = xr.Dataset({k: ("cell", np.broadcast_to(v, len(points))) for k, v in columns.items()})
    x = form_of(fit.design).encode(fit.design, values, "cell", hold=True)[0]
    return Places(np.asarray(points, float), x, 977 * np.arange(len(x), dtype=np.uint64))


def stand(fit, cell_m, side_m=100, year=None, since=None):
    middles = np.arange(cell_m / 2, side_m, cell_m)
    cells = places_of(fit, np.stack(np.meshgrid(middles, middles), -1).reshape(-1, 2) + 40)
    hectares = sparse.csr_array(np.full((1, len(cells.x)), cell_m**2 / 10_000))
    predictor = form_of(fit.design).predictor(fit, 1, year, since)
    return next(predictor.pieces([Block(0, cells, hectares, np.array([0]))], False, 1))


def test_the_fields_are_kriged_singly_and_jointly(fit):
    points, same = np.array([[50.0, 50], [62, 58], [400, 300]]), one_draw(fit)
    fields, places, layout = Fields(same, 1, None), places_of(fit, points), Layout(fit.design)
    draw, sites = fit.draws.isel(sample=0), site_coordinates(fit.design)
    theta, basis = draw["coefficients"].values[:, 0], layout.basis(places, 0)
    mean = basis @ theta[: basis.shape[1]] + float((draw["intercept"] - draw["centre"])[0])
    mean, covariance = mean + theta[layout.of_kind(Category)[0].at.start], 0
    for term, range_m in zip(layout.of_kind(Space), fit.design["range_m"].values, strict=True):
        pairs = (sites, sites), (points, sites), (points, points)
        known, between, own = (np.exp(-3 * cdist(*pair) / range_m) for pair in pairs)
        weights = between @ np.linalg.inv(known)
        mean = mean + weights @ theta[term.at]
        covariance += float(draw["scale"].sel(term=term.name)[0]) ** 2 * (own - weights @ between.T)

    def block(number, own, tied):
        stages = fields.stages(number, own.location_m, tied)
        return fields.jointly(own, fields.regression(own), stages, slice(0, SAMPLES))[:, 0]

    joint = block(0, places, False)
    apart = np.concatenate([block(n, places.take([n]), True) for n in range(len(points))])
    single, sd = fields.singly(places)[:, 0], np.sqrt(np.diag(covariance))
    for drawn in (single, joint, apart):
        np.testing.assert_allclose((drawn.mean(axis=1) - mean) / sd, 0, atol=4 / SAMPLES**0.5)
        np.testing.assert_allclose(drawn.std(axis=1), sd, rtol=0.05)
    for drawn in (joint, apart):
        np.testing.assert_allclose(np.corrcoef(drawn), covariance / np.outer(sd, sd), atol=0.06)


def test_an_unseen_level_is_one_fresh_draw(fit):
    same, points = one_draw(fit), np.full((4, 2), 50.0)
    places = places_of(fit, points, np.array(["a", "new", "new", "newer"]))
    known, new, twin, newer = Fields(same, 1, None).singly(places._replace(keys=places.keys * 0))[
        :, 0
    ]
    scale = float(fit.draws["scale"].sel(term="by unit")[0, 0])
    np.testing.assert_array_equal(new, twin)
    assert np.std(new - known) == pytest.approx(scale, rel=0.05)
    assert np.std(new - newer) == pytest.approx(scale * 2**0.5, rel=0.05)


def test_a_places_draws_do_not_depend_on_its_company(fit):
    places = places_of(fit, np.random.default_rng(0).uniform(0, 200, (5, 2)))
    predictor = form_of(fit.design).predictor(fit, 1)
    (together,), (alone,) = (predictor.cells(own, 1.0) for own in (places, places.take([3])))
    np.testing.assert_array_equal(together.stems[3], alone.stems[0])


def test_the_tilt_meets_both_totals():
    random, samples = np.random.default_rng(0), 50
    stem_m2 = np.tile(np.pi * (np.arange(15, 65, 5) / 200) ** 2, (2, 1))
    alpha, rows = random.normal(size=(20, samples)), random.normal(0, 0.3, (20, 3))
    f, log_size = random.normal(size=(1, 5, samples)), np.log(stem_m2[0] / stem_m2.mean())
    slopes = np.zeros((2, 2, samples))
    slopes[0, 1] = 0.5
    parts = [5.5, 18], [0.5, 1], slopes, alpha, rows, stem_m2, log_size, [0.01, 1, 1]
    forest = Forest(*(np.array(part, np.float32) for part in parts))
    tables, totals = (np.zeros((1, 1, size, samples), np.float32) for size in (20, 2))
    f = f.astype(np.float32)
    # The canopy triples the basal area and doubles the stems, and a harvest had taken some more.
    by_row = np.array([[[3, 2], [1, 5]]], np.float32)[..., None].repeat(samples, 3)
    crowns = random.normal(size=(1, 10)).astype(np.float32)
    adjustments = Adjustments(np.zeros(1, np.int64), by_row, crowns)
    add_patches(forest, f, 0 * f, adjustments, whole_places(np.array([2.0])), tables, totals)
    alpha = alpha + np.tile(crowns[0], 2)[:, None]
    for s in range(samples):
        basal_area, stems = (5.5 + 0.5 * f[0, 0, s]) ** 2, (18 + 0.5 * f[0, 0, s] + f[0, 1, s]) ** 2
        basal_area, stems = 3 * basal_area + 1, 2 * stems + 5

        def table(theta, s=s, stems=stems):
            return stems * softmax(
                alpha[:, s] + rows @ f[0, 2:, s] + theta * np.log(stem_m2).ravel()
            )

        theta = optimize.brentq(lambda t, g=basal_area: table(t) @ stem_m2.ravel() - g, -20, 20)
        np.testing.assert_allclose(totals[0, 0, :, s], [2 * basal_area, 2 * stems], rtol=1e-5)
        np.testing.assert_allclose(tables[0, 0, :, s], 2 * table(theta), rtol=0.01)


@pytest.mark.parametrize("total", [100, 1e7, 1e10])
def test_stems_scatter_as_a_multinomial_about_a_fixed_total(total):
    """A state holds billions of stems."""
    shares, samples = np.array([0.4, 0.25, 0.03, 0.2, 0.1, 0.02]), 40_000
    expected = total * shares.reshape(2, 3)
    stems = np.repeat(expected[None, ..., None], samples, axis=3).astype(np.float32)
    draw_stems(
        stems,
        np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (1, 2, 4, samples)).astype(np.float32),
    )
    drawn = stems.reshape(6, -1).astype(float)
    np.testing.assert_allclose(drawn.sum(axis=0), total, rtol=1e-5)
    np.testing.assert_allclose(drawn.mean(axis=1), expected.ravel(), rtol=0.2 / total**0.5)
    multinomial = np.diag(shares) - np.outer(shares, shares)
    np.testing.assert_allclose(np.cov(drawn) / total, multinomial, rtol=0.06, atol=0.0012)


def test_a_stand_is_a_sum_of_patches_whatever_the_cells(quick_fit):
    forest = made_up_forest(np.random.default_rng(2), plots=30)
    same = one_draw(quick_fit(design_of(*forest, spatial=False)))
    design, draw = same.design, same.draws.isel(sample=0)
    f = float(Fields(same, 1, None).singly(places_of(same, [[0, 0]]))[0, 0, 0])
    root = float(design["root_mean"][0] + design["root_sd"][0] * f)
    sd = float(design["root_sd"][0] * draw["patch_sd"][0])
    patch_ha, sides_m = design.attrs["patch_ha"], (50, 25, 12.5)
    drawn = [stand(same, cell_m) for cell_m in sides_m]
    for cell_m, own in zip(sides_m, drawn, strict=True):
        # On one hectare. The square of a patch's effect is averaged over no more than the cells.
        variance = 4 * root**2 * sd**2 * patch_ha + 2 * sd**4 * max(patch_ha, cell_m**2 / 10_000)
        basal_area = own.basal_area_m2.sum(axis=(1, 2))
        assert basal_area.mean() == pytest.approx(root**2 + sd**2, rel=0.005)
        assert basal_area.var() == pytest.approx(variance, rel=0.12)
        np.testing.assert_allclose(own.stems.mean(axis=0), drawn[1].stems.mean(axis=0), 0.03, 0.3)
        np.testing.assert_allclose(own.stems.std(axis=0), drawn[1].stems.std(axis=0), rtol=0.2)


def test_a_stand_that_is_cut_into_slivers_keeps_its_stock_and_its_sizes(fit):
    cells = places_of(fit, 40 + 20 * np.indices((3, 3)).reshape(2, -1).T)
    same = Fit(fit.design, fit.draws.isel(sample=np.zeros(1000, int)))

    def basal_area_by_class(hectares):
        block = Block(0, cells, sparse.csr_array(hectares), np.arange(len(hectares)))
        pieces = form_of(fit.design).predictor(same, 1).pieces([block], False, 1)
        return sum(own.basal_area_m2.sum(axis=1).mean(axis=0) for own in pieces)

    whole = basal_area_by_class(np.full((1, 9), 0.04))
    slivers = basal_area_by_class(np.repeat(np.eye(9), 8, axis=0) * 0.005)
    np.testing.assert_allclose(slivers, whole, atol=0.01 * whole.sum())


def test_a_stand_agrees_with_its_cells(fit):
    same, middles = one_draw(fit), np.arange(52.5, 140, 25)
    cells = places_of(fit, np.stack(np.meshgrid(middles, middles), -1).reshape(-1, 2))
    (singly,) = form_of(fit.design).predictor(same, 1).cells(cells, 1.0)
    jointly = stand(same, 25).expected_stems.mean(axis=0)
    np.testing.assert_allclose(jointly, singly.mean_trees_per_ha.mean(axis=0), rtol=0.04, atol=0.2)


def test_intervals_widen_beyond_the_visits(visited):
    spreads = [
        stand(visited, 50, year=year).basal_area_m2.sum(axis=(1, 2)).std() for year in (2005, 2040)
    ]
    assert spreads[1] > 1.3 * spreads[0]


def test_paired_years_know_the_change_better_than_either_year(visited):
    before, after = stand(visited, 50, year=2000), stand(visited, 50, year=2010, since=2000)
    alone = stand(visited, 50, year=2010).stems.sum(axis=(1, 2))
    first, second = before.stems.sum(axis=(1, 2)), after.stems.sum(axis=(1, 2))
    assert np.std(second - first) < 0.7 * first.std()
    assert second.std() == pytest.approx(alone.std(), rel=0.2)
    # 8% of the made-up stems die between visits.
    assert second.mean() / first.mean() == pytest.approx(0.92**2, abs=0.06)


def test_a_place_takes_the_weighted_root_of_its_crowns_totals(quick_fit):
    """Each plot's crowns are doubled, with the term of their shape set to 0."""
    plots, covariates = with_crowns(*made_up_forest(np.random.default_rng(2), 30, 1, 5))
    fit = quick_fit(design_of(plots, covariates, spatial=False), 32)
    design, draws = fit.design, fit.draws
    (shape,) = Layout(design).of_kind(CrownShape)
    draws["coefficients"][:, shape.at] = 0
    once, twice = (
        Fields(fit, 1, None).singly(
            plot_places(fit, plots, covariates.assign(crowns=crowns), hold=False)[1]
        )
        for crowns in (
            covariates["crowns"],
            covariates["crowns"].copy(data=2 * covariates["crowns"]),
        )
    )
    per_crown = [design[f"crown_{name}"].values.sum(axis=1) for name in ("basal_area_m2", "stems")]
    roots = (
        np.sqrt(covariates["crowns"].values @ np.transpose(per_crown))
        / design["root_sd"].values[:2]
    )
    expected = (2**0.5 - 1) * roots[..., None] * draws["crown_weight"].values.T[:2]
    rise = (twice - once)[:, :2]
    rise[:, 1] += draws["on_basal_area"].values[:, 1] * rise[:, 0]
    np.testing.assert_allclose(rise, expected, atol=1e-4)


@pytest.mark.parametrize("logit_sd", [0.1, 1.5])
def test_a_stands_shares_take_the_beta_distribution_of_their_own_moments(logit_sd):
    random = np.random.default_rng(0)
    shares = softmax([random.normal(-2, logit_sd, SAMPLES), np.zeros(SAMPLES)], axis=0)
    stems = (shares[:, None] * [[3], [1]] * random.uniform(80, 120, SAMPLES)).astype(np.float32)
    shaped = with_absences(stems)
    np.testing.assert_allclose(shaped.sum(axis=(0, 1)), stems.sum(axis=(0, 1)), rtol=1e-4)
    np.testing.assert_allclose(shaped.mean(axis=2), stems.mean(axis=2), rtol=1e-3)
    share = shaped[0].sum(axis=0) / shaped.sum(axis=(0, 1))
    means = shares.mean(axis=1)
    beta = stats.beta(*means * (means.prod() / shares[0].var() - 1))
    assert stats.kstest(share, beta.cdf).statistic < 0.02
    assert stats.spearmanr(share, shares[0]).statistic > 0.999
