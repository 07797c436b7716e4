"""The kernels' log posteriors against dense algebra, and their gradients against differences."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.totals_first import dense
from benchmarks.totals_first.forests import design_of, made_up_forest
from standtable.kernels.registers import padded
from standtable.models.totals_first.layout import Layout
from standtable.models.totals_first.mix import Mix
from standtable.models.totals_first.terms import steps_of, sum_terms
from standtable.models.totals_first.totals import Totals
from standtable.models.totals_first.transport import pin

FORESTS = {
    "plain": {},
    "prism, treeless": {"prism": True, "treeless": 3, "groups": 4},
    "visits": {"years": (2001, 2006, 2013), "flight_noise_m": 2},
}


def started(kind, forest, dtype=np.float64):
    random = np.random.default_rng(3)
    design = design_of(*made_up_forest(random, **FORESTS[forest]), flight_year=2006)
    part = Mix(design, Layout(design), dtype) if kind is Mix else Totals(design, Layout(design))
    leading, typical = part.start(random)
    approximation = part.approximate(typical)
    approximation["unpinned_pull"] = random.normal(0, 0.3, typical["pull"].shape)  # It starts at 0.
    size = len(part.position(approximation, leading, None, random))
    return design, part, approximation, 0.4 * random.standard_normal((3, size))


def log_replica(part, approximation, position, scales, noise):
    """The coordinates also hold a replica of the pseudo-data, with the Jacobian of its noise."""
    pinned = pin(part.terms, approximation["projection"], approximation["unpinned_pull"])
    a = pinned.directions.T
    rest = position[part.leading :].reshape(-1, part.lanes)
    e, xi, _ = np.split(rest, np.cumsum(a.shape))
    total = stats.norm.logpdf(rest[:, part.fields :]).sum()
    for field, omega in enumerate(noise):
        scaled = a * scales[part.terms.term, field]
        replica = (
            scaled @ (xi[:, field] + scales[part.terms.term, field] * pinned.slope[:, field])
            + omega * e[:, field]
        )
        covariance = scaled @ scaled.T + omega**2 * np.eye(len(a))
        total += stats.multivariate_normal.logpdf(replica, cov=covariance) + len(a) * np.log(omega)
    return total


def patch_roots(design):
    layout = Layout(design)
    roots = np.zeros((design.sizes["plot"], layout.terms[-1].at.stop))
    np.put_along_axis(roots, *layout.plot_nodes, axis=1)
    return roots[:, layout.of_kind("patch")[0].at.start :]


@pytest.mark.parametrize("forest", FORESTS)
def test_the_mix_is_the_sum_of_the_coefficients_that_it_stores(forest):
    design, part, approximation, (position, *_) = started(Mix, forest)
    point, layout = part.density(approximation)(position), Layout(design)
    drawn, f = part.drawn(point, slice(None)), point.worked_out.f
    theta, (nodes, factors) = drawn["coefficients"], layout.plot_nodes
    basis = part.terms.basis
    summed = basis @ theta[: basis.shape[1]] + (factors[..., None] * theta[nodes]).sum(axis=1)
    np.testing.assert_allclose(summed - drawn["centre"], f, atol=1e-10)
    patches = patch_roots(design) @ theta[len(part.terms.term) :]
    np.testing.assert_allclose(drawn["probes"] + patches, f, atol=1e-10)
    np.testing.assert_allclose(part.terms.centring @ f, 0, atol=1e-10)


@pytest.mark.parametrize("forest", FORESTS)
def test_each_term_has_its_kernel(forest):
    design, part, *_ = started(Mix, forest)
    expected, terms = dense.covariances(design), Layout(design).terms
    assert {term.name for term in terms} == set(expected)
    f, mean = sum_terms(part.terms, padded(np.eye(len(part.terms.term)), float))
    roots = np.hstack([(f + mean)[:, : len(part.terms.term)], patch_roots(design)])
    for term in terms:
        root = roots[:, term.at]
        np.testing.assert_allclose(root @ root.T, expected[term.name], atol=1e-5, err_msg=term.name)
    np.testing.assert_allclose(part.terms.centring @ f, 0, atol=1e-12)


@pytest.mark.parametrize("forest", FORESTS)
def test_the_totals_density_is_the_models(forest):
    design, part, approximation, positions = started(Totals, forest)
    gaps = []
    for position in positions:
        point, own = part.density(approximation)(position), part.parameters(position)
        z, chi = (
            steps_of(part.terms, point.worked_out.coefficients) / own["scale"][part.terms.term],
            (own["patch"] - 0.01) / 0.35,
        )
        expected = dense.totals_log_likelihood(design, own, point.worked_out.f)
        expected += stats.norm.logpdf(z).sum() + np.sum(stats.chi.logpdf(chi, 4) + np.log(chi))
        terms = [term.name for term in Layout(design).terms][: len(own["scale"])]
        expected += stats.norm.logpdf(
            own["scale"] / dense.scale_priors(design, terms, own["patch"])
        ).sum()
        for name, sd in {"intercept": 2, "slope": 2, "staleness": 0.3, "widening": 0.3}.items():
            expected += stats.norm.logpdf(own[name], scale=sd).sum()
        expected += stats.norm.logpdf(np.log(own["drift"]), -2.5, 1).sum()
        expected += log_replica(part, approximation, position, own["scale"], own["patch"])
        gaps.append(point.log_density - expected)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("forest", ["plain", "prism, treeless"])
def test_the_mix_density_is_the_models(forest):
    design, part, approximation, positions = started(Mix, forest)
    density, basis, gaps = part.density(approximation), dense.intercept_basis(design), []
    block = np.unique(design["row_block"].values, return_inverse=True)[1]
    for position in positions:
        point, own = density(position), part.parameters(position)
        found, scales = point.worked_out, own["scale"][:, block]
        logs = dense.mix_log_shares(design, found.alpha, found.f)
        expected = np.sum(design["count"].values.reshape(logs.shape) * logs)
        expected += stats.norm.logpdf(
            steps_of(part.terms, found.coefficients) / scales[part.terms.term]
        ).sum()
        expected += stats.norm.logpdf(np.append(own["scale"], own["walk"]), scale=2).sum()
        root = np.hstack([basis.free, own["walk"] * basis.walk])
        expected += stats.norm.logpdf(np.linalg.solve(root, found.alpha)).sum()
        units = np.eye(len(position))[len(part.signed) : part.leading - part.fields]
        jacobian = [density(position + unit).worked_out.alpha - found.alpha for unit in units]
        expected += np.linalg.slogdet(jacobian)[1] - np.linalg.slogdet(root)[1]
        # Each patch follows its own coordinate, and the level is a further variable, given them.
        nudged = position + (np.arange(len(position))[::-1] < len(found.z) * part.lanes)
        expected += np.log(density(nudged).worked_out.z - found.z).sum()
        expected += stats.norm.logpdf(found.z).sum()
        weights, whole = approximation["weights"], found.f + found.patch_mean
        usual = (weights * whole - approximation["slopes"]).sum(axis=0) / weights.sum(axis=0)
        level = position[part.leading - part.fields : part.leading] * approximation["level_sd"]
        expected += stats.norm.logpdf(level, usual, weights.sum(axis=0) ** -0.5).sum()
        noise = np.sqrt(
            approximation["noise"] ** 2 + approximation["patch_share"] * scales[-1] ** 2
        )
        expected += log_replica(part, approximation, position, scales, noise)
        gaps.append(point.log_density - expected)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("kind", [Totals, Mix])
@pytest.mark.parametrize("forest", FORESTS)
def test_the_gradient_is_the_densitys(kind, forest):
    _, part, approximation, (position, *_) = started(kind, forest)
    density, random = part.density(approximation), np.random.default_rng(0)
    chosen = [*range(part.leading + 5), *random.integers(len(position), size=30)]
    differences = []
    for coordinate in chosen:
        step = 1e-5 * (np.arange(len(position)) == coordinate)
        rise = density(position + step).log_density - density(position - step).log_density
        differences.append(rise / 2e-5)
    np.testing.assert_allclose(density(position).gradient[chosen], differences, 1e-4, 1e-4)


@pytest.mark.parametrize("kind", [Totals, Mix])
def test_a_new_stand_in_keeps_the_fields(kind):
    _, part, approximation, (position, *_) = started(kind, "visits")
    before = part.density(approximation)(position)
    renewed = part.approximate(part.typical(before))
    leading, random = position[: part.leading], np.random.default_rng(0)
    after = part.density(renewed)(part.position(renewed, leading, before.worked_out, random))
    np.testing.assert_allclose(after.worked_out.f, before.worked_out.f, atol=1e-7)


@pytest.mark.parametrize("forest", FORESTS)
def test_single_precision_gives_the_mix_density_of_double(forest):
    _, double, approximation, positions = started(Mix, forest)
    single, gaps = started(Mix, forest, np.float32)[1], []
    for position in positions:
        leading, rest = np.split(position, [double.leading])
        rest = rest.reshape(-1, double.lanes)[:, : double.fields]
        exact, rounded = (
            part.density(approximation)(np.r_[leading, padded(rest, dtype).ravel()].astype(dtype))
            for part, dtype in ((double, np.float64), (single, np.float32))
        )
        gaps.append(rounded.log_density - exact.log_density)
        first = slice(double.leading + double.fields)
        np.testing.assert_allclose(rounded.gradient[first], exact.gradient[first], 1e-3, 1e-3)
    assert np.abs(gaps).max() < 1e-3
