"""The kernels' log posteriors against dense algebra, and their gradients against differences."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from oracles.totals_first import dense
from oracles.totals_first.forests import design_of, full_design, made_up_forest, pure_forest
from standtable.kernels.registers import padded
from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.field_sums import steps_of, sum_terms
from standtable.models.totals_first.inference.reparameterisation import informed_subspace
from standtable.models.totals_first.inference.sampler import PartSampler
from standtable.models.totals_first.inference.totals import Totals
from standtable.models.totals_first.model import reference
from standtable.models.totals_first.model.terms import Layout
from standtable.study.model_keys import Priors
from standtable.study.prior_keys import TotalsFirstPriors

OF_THE_COMPOSITION = "composition_scale", "group_level_sd", "class_rise_sd", "open_top_sd"
NORMAL_SDS = {"intercept": 2, "on_basal_area": 2, "on_stems": 2, "staleness": 0.3, "widening": 0.3}
FORESTS = {
    "plain": {},
    "prism, treeless": {"prism": True, "treeless": 3, "groups": 4},
    "visits": {"years": (2001, 2006, 2013), "flight_noise_m": 2, "treeless": 1},
}


@cache
def design_for(forest):
    """All but the plain one have stands, crowns, and plots without sawlogs."""
    random = np.random.default_rng(3)
    if forest == "plain":
        return design_of(*made_up_forest(random))
    design = full_design(random, **FORESTS[forest])
    assert {"stand", "crown shape"} < {term.name for term in Layout(design).terms}
    assert design["censored"].any("plot").values.tolist() == [True, False, True]
    if forest == "visits":  # A total is censored before a visit that knows it, and after one.
        by_visit = design["known"].values[:, 2].reshape(-1, 3)
        by_visit[by_visit.all(axis=1).argmax(), 1] = False
        design["censored"][:, 2] = design["known"][:, 0] & ~design["known"][:, 2]
    return design


def started(kind, forest, dtype=np.float64):
    random, design = np.random.default_rng(3), design_for(forest)
    part = (
        Composition(design, Layout(design), dtype)
        if kind is Composition
        else Totals(design, Layout(design))
    )
    leading, typical = part.start(random)
    approximation = part.approximate(typical)
    approximation["residual_gradient"] = random.normal(
        0, 0.3, typical["grad_f"].shape
    )  # It starts at 0.
    size = len(part.position(approximation, leading, None, random))
    return design, part, approximation, 0.4 * random.standard_normal((3, size))


def log_replica(part, approximation, position, scales, noise):
    """The coordinates also hold a replica of the pseudo-data, with the Jacobian of its noise."""
    subspace = informed_subspace(
        part.terms, approximation["projection"], approximation["residual_gradient"]
    )
    a = subspace.directions.T
    rest = position[part.leading :].reshape(-1, part.lanes)
    e, xi, _ = np.split(rest, np.cumsum(a.shape))
    total = stats.norm.logpdf(rest[:, part.fields :]).sum()
    for field, omega in enumerate(noise):
        scaled = a * scales[part.terms.term, field]
        replica = (
            scaled @ (xi[:, field] + scales[part.terms.term, field] * subspace.slope[:, field])
            + omega * e[:, field]
        )
        covariance = scaled @ scaled.T + omega**2 * np.eye(len(a))
        total += stats.multivariate_normal.logpdf(replica, cov=covariance) + len(a) * np.log(omega)
    return total


def patch_roots(design):
    layout = Layout(design)
    roots = np.zeros((design.sizes["plot"], layout.terms[-1].at.stop))
    np.put_along_axis(roots, *layout.plot_nodes, axis=1)
    return roots[:, layout.smooth[-1].at.stop :]


@pytest.mark.parametrize("forest", FORESTS)
def test_the_composition_is_the_sum_of_the_coefficients_that_it_stores(forest):
    design, part, approximation, (position, *_) = started(Composition, forest)
    point, layout = part.density(approximation)(position), Layout(design)
    drawn, f = part.drawn(point, slice(None)), point.intermediates.f
    theta, (nodes, factors) = drawn["coefficients"], layout.plot_nodes
    basis = part.terms.basis
    summed = basis @ theta[: basis.shape[1]] + (factors[..., None] * theta[nodes]).sum(axis=1)
    np.testing.assert_allclose(summed - drawn["centre"], f, atol=1e-10)
    patches = patch_roots(design) @ theta[len(part.terms.term) :]
    np.testing.assert_allclose(drawn["probes"] + patches, f, atol=1e-10)
    np.testing.assert_allclose(part.terms.centring @ f, 0, atol=1e-10)


@pytest.mark.parametrize("forest", FORESTS)
def test_each_term_has_its_kernel(forest):
    design, part, *_ = started(Composition, forest)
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
            steps_of(part.terms, point.intermediates.coefficients) / own["scale"][part.terms.term],
            (own["nugget_sd"] - 0.01) / 0.35,
        )
        expected = dense.totals_log_likelihood(design, own, point.intermediates.f)
        expected += stats.norm.logpdf(z).sum() + np.sum(stats.chi.logpdf(chi, 4) + np.log(chi))
        terms = [term.name for term in Layout(design).terms][: len(own["scale"])]
        sizes, weight = (
            dense.scale_priors(design, terms, own["nugget_sd"], own["drift"]),
            own["crown_weight"],
        )
        powers = dense.scale_powers(terms)
        standard = np.abs(own["scale"] / sizes) ** (1 / powers)
        expected += stats.norm.logpdf(standard).sum()
        expected += stats.norm.logpdf(logit(weight), *dense.CROWN_WEIGHT).sum()
        for name, sd in NORMAL_SDS.items():
            expected += stats.norm.logpdf(own[name], scale=sd).sum()
        expected += stats.norm.logpdf(np.log(own["drift"] / own["nugget_sd"]), *dense.DRIFT).sum()
        replica = log_replica(part, approximation, position, own["scale"], own["nugget_sd"])
        # The reference is a density of the values, and the kernel one of their coordinates.
        stated = reference.totals_log_density(design, own, point.intermediates.coefficients)
        stated += np.log(np.abs(own["scale"][part.terms.term])).sum()
        stated += np.log(sizes * standard ** (powers - 1)).sum()
        stated += np.log(chi * own["drift"] * weight * (1 - weight)).sum()
        stretched = np.log1p(3 * standard**2 * (powers == 3)).sum()  # There it is u + u³.
        gaps.append(point.log_density - replica + stretched - np.array([expected, stated]))
    assert (np.ptp(gaps, axis=0) < [1e-6, 1e-5]).all()


@pytest.mark.parametrize("forest", FORESTS)
def test_the_compositions_density_is_the_models(forest):
    """Only the reference has the changes between visits."""
    design, part, approximation, positions = started(Composition, forest)
    density, basis, gaps = part.density(approximation), dense.intercept_basis(design), []
    block = np.unique(design["row_block"].values, return_inverse=True)[1]
    names, sizes = zip(*((term.name, term.size) for term in Layout(design).terms), strict=True)
    for position in positions:
        point, own = density(position), part.parameters(position)
        found, scales = point.intermediates, own["scale"][:, block]
        logs = dense.mix_log_shares(design, found.alpha, found.f)
        apart = np.sum(design["count"].values.reshape(logs.shape) * logs)
        apart += stats.norm.logpdf(
            steps_of(part.terms, found.coefficients) / scales[part.terms.term]
        ).sum()
        apart += stats.norm.logpdf(own["scale"], scale=dense.mix_scale_priors(design, names)).sum()
        apart += stats.norm.logpdf(own["walk"], scale=dense.MIX_SCALE)
        root = np.hstack([basis.free, own["walk"] * basis.walk])
        apart += stats.norm.logpdf(np.linalg.solve(root, found.alpha - basis.mean)).sum()
        apart += stats.norm.logpdf(found.z).sum() - np.linalg.slogdet(root)[1]
        coefficients = part.drawn(point, slice(None))["coefficients"]
        stated = reference.composition_log_density(
            design, own | {"alpha": found.alpha}, coefficients
        )
        stated += np.sum(np.array(sizes) @ np.log(np.abs(scales)))

        units = np.eye(len(position))[len(part.signed) : part.leading - part.fields]
        jacobian = [density(position + unit).intermediates.alpha - found.alpha for unit in units]
        expected = np.linalg.slogdet(jacobian)[1]
        # Each patch follows its own coordinate, and the level is a further variable, given them.
        first = len(position) - len(found.z) * part.lanes
        for rows in np.split(np.arange(len(found.z)), len(sizes) - len(Layout(design).smooth)):
            nudged = position.copy()
            nudged[first:].reshape(-1, part.lanes)[rows] += 1
            expected += np.log((density(nudged).intermediates.z - found.z)[rows]).sum()
        weights, whole = approximation["weights"], found.f + found.nugget_mean
        usual = (weights * whole - approximation["slopes"]).sum(axis=0) / weights.sum(axis=0)
        level = position[part.leading - part.fields : part.leading] * approximation["level_sd"]
        expected += stats.norm.logpdf(level, usual, weights.sum(axis=0) ** -0.5).sum()
        noise = np.sqrt(
            approximation["noise"] ** 2
            + approximation["nugget_share"] * scales[len(Layout(design).smooth)] ** 2
        )
        expected += log_replica(part, approximation, position, scales, noise)
        gaps.append(point.log_density - expected - np.array([stated, apart]))
    by_reference, by_dense_algebra = np.ptp(gaps, axis=0)
    assert by_reference < 1e-5
    assert by_dense_algebra < 1e-6 or forest == "visits"


@pytest.mark.parametrize("kind", [Totals, Composition])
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


@pytest.mark.parametrize("kind", [Totals, Composition])
def test_a_new_surrogate_keeps_the_fields(kind):
    _, part, approximation, (position, *_) = started(kind, "visits")
    before = part.density(approximation)(position)
    renewed = part.approximate(part.typical(before))
    leading, random = position[: part.leading], np.random.default_rng(0)
    after = part.density(renewed)(part.position(renewed, leading, before.intermediates, random))
    np.testing.assert_allclose(after.intermediates.f, before.intermediates.f, atol=1e-7)


@pytest.mark.parametrize("forest", FORESTS)
def test_single_precision_gives_the_compositions_density_of_double(forest):
    _, double, approximation, positions = started(Composition, forest)
    # These forests are mixed. Only pure ones reach the far end of the stands' prior.
    sizes = double.scale_prior.size
    positions[:, : len(sizes)] *= min(14 / sizes.max(), 1) ** (sizes > 2)
    assert_single_is_double(design_for(forest), approximation, positions)


def test_single_precision_holds_at_the_scales_of_pure_stands():
    design, random = pure_forest(plots=30), np.random.default_rng(0)
    sampler = PartSampler(double := Composition(design, Layout(design), np.float64), 100, None)
    state = sampler.start(random)
    positions = [sampler.step(state, number, random)[0].point.position for number in range(160)]
    assert max(np.abs(double.parameters(own)["scale"]).max() for own in positions[100::6]) > 25
    approximation = {name.removeprefix("surrogate_"): value for name, value in state.items()}
    assert_single_is_double(design, approximation, positions[100::6])


def assert_single_is_double(design, approximation, positions):
    double, single = (Composition(design, Layout(design), own) for own in (np.float64, np.float32))
    gaps = []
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


@pytest.mark.parametrize("key", TotalsFirstPriors.model_fields)
def test_each_key_of_the_priors_changes_the_posterior(key):
    design, random = design_for("visits"), np.random.default_rng(0)
    halved = json.loads(design.attrs["priors"]) | {key: getattr(Priors(), key) / 2}
    keyed = design.assign_attrs(priors=json.dumps(halved))
    if key in OF_THE_COMPOSITION:
        layout, fields = Layout(design), design.sizes["row"]
        density, theta = (
            reference.composition_log_density,
            np.zeros((layout.terms[-1].at.stop, fields)),
        )
        own = {
            "scale": np.ones((len(layout.terms), 3)),
            "walk": 1,
            "alpha": random.normal(0, 3, 10),
        }
    else:
        part, other = (Totals(each, Layout(each)) for each in (design, keyed))
        density, theta = reference.totals_log_density, np.zeros((len(part.terms.term), 3))
        own = part.parameters(position := random.normal(size=part.leading))
        assert not np.allclose(other.coordinates(own), position)
    assert abs(density(keyed, own, theta) - density(design, own, theta)) > 1e-4
