"""The totals' log posterior and its gradient, compiled. `model/reference.py` says what it is."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import padded
from standtable.kernels.vectors import exp
from standtable.models.totals_first.inference.assembly import assemble_sums, whitener
from standtable.models.totals_first.inference.field_sums import (
    FieldSums,
    sum_terms,
    sum_terms_adjoint,
)
from standtable.models.totals_first.inference.reparameterisation import (
    Approximation,
    Subspace,
    coordinates_of,
    informed_directions,
    informed_subspace,
    noise_padded,
    once_for_each,
    split_gradient,
    transform,
    transform_adjoint,
)
from standtable.models.totals_first.model import link
from standtable.models.totals_first.model.nugget import LEAST_RENEWAL, Nugget
from standtable.models.totals_first.model.priors import (
    CHI_DEGREES,
    Family,
    Prior,
    cubic_root,
    log_prior,
    priors_of,
    total_priors,
    total_scale_prior,
)
from standtable.models.totals_first.model.terms import Layout
from standtable.sampling.hamiltonian import Point
from standtable.study.model_keys import Priors

if TYPE_CHECKING:
    import xarray as xr

_DIRECTIONS = 48

# A position starts as (row, total): a row for each term's signed scale, and then one for each of
# these, in the coordinates of their priors. e and ξ follow.
_NAMES = list(total_priors(Priors()))
_OTHERS = len(_NAMES)
STALENESS, NUGGET_SD, DRIFT, WIDENING = map(_NAMES.index, Nugget._fields)
INTERCEPT, ON_BASAL_AREA, CROWN_WEIGHT = map(
    _NAMES.index, ("intercept", "on_basal_area", "crown_weight")
)


class RowPriors(NamedTuple):
    """The `Prior` of each row, as arrays."""

    family: NDArray[np.int64]
    size: NDArray[np.float64]
    location: NDArray[np.float64]
    unit: NDArray[np.int64]  # The row whose value multiplies it, or −1
    order: NDArray[np.int64]  # Of the rows, in which each comes after its unit


class Observed(NamedTuple):
    y: NDArray[np.float64]  # (plot, total)
    crowns: NDArray[np.float64]  # z
    known: NDArray[np.bool_]
    censored: NDArray[np.bool_]
    patches: NDArray[np.float64]  # a/a₀
    time: NDArray[np.float64]
    stale_years: NDArray[np.float64]
    before: NDArray[np.int64]
    gap_years: NDArray[np.float64]
    projected: NDArray[np.float64]  # Py
    projected_crowns: NDArray[np.float64]  # Pz


class Intermediates(NamedTuple):
    coefficients: NDArray[np.float64]  # θ, with the processes' values in place of their steps
    f: NDArray[np.float64]
    mean: NDArray[np.float64]  # What centred f
    grad_f: NDArray[np.float64]  # The log likelihood's gradient in f


@kernel
def log_posterior(
    terms: FieldSums, subspace: Subspace, priors: RowPriors, observed: Observed, position: NDArray
) -> tuple[float, NDArray, Intermediates]:
    (plots, totals), y, projected = observed.y.shape, observed.y.copy(), observed.projected.copy()
    (directions, fields), gradient = projected.shape, np.zeros(len(position))
    count, leading = len(priors.family) - _OTHERS, len(priors.family) * totals
    grad_rows = gradient[:leading].reshape(-1, totals)
    rest, grad_rest = position[leading:].reshape(-1, fields), gradient[leading:].reshape(-1, fields)
    log_density, ratios, jacobian = _constrain(priors, position[:leading], grad_rows)
    values, grad_values = np.empty(ratios.shape), np.zeros(ratios.shape)
    at, grad_at = values[count:], grad_values[count:]
    scales, left, pseudo = np.zeros((count + 1, fields)), np.empty(y.shape), projected.copy()
    for row in priors.order:
        for r in range(totals):
            unit = priors.unit[row]
            values[row, r] = ratios[row, r] * (values[unit, r] if unit >= 0 else 1)
    for r in range(fields):
        scales[count, r] = at[NUGGET_SD, r] if r < totals else 1
    for r in range(totals):
        for term in range(count):
            scales[term, r] = values[term, r]
        for plot in range(plots):
            y[plot, r] -= at[CROWN_WEIGHT, r] * observed.crowns[plot, r]
            left[plot, r] = y[plot, r] - at[INTERCEPT, r]
            for s in range(min(r, 2)):
                left[plot, r] -= at[ON_BASAL_AREA + s, r] * y[plot, s]
        for k in range(directions):
            projected[k, r] -= at[CROWN_WEIGHT, r] * observed.projected_crowns[k, r]
            pseudo[k, r] = projected[k, r]
            for s in range(min(r, 2)):
                pseudo[k, r] -= at[ON_BASAL_AREA + s, r] * projected[k, s]
    coefficients, of_fields, transformed = transform(subspace, scales, pseudo, rest)
    f, mean = sum_terms(terms, coefficients)

    grad_f = np.zeros((plots, fields))
    log_density += of_fields + _log_likelihood(observed, at, left, f, grad_f, grad_at)
    sum_terms_adjoint(terms, grad_f, grad_rest[directions:])
    grad_scales, grad_pseudo = transform_adjoint(subspace, scales, rest, transformed, grad_rest)
    for r in range(totals):
        grad_at[NUGGET_SD, r] += grad_scales[count, r]
        for term in range(count):
            grad_values[term, r] = grad_scales[term, r]
        for plot in range(plots):
            grad_at[INTERCEPT, r] += grad_f[plot, r]
        for s in range(min(r, 2)):
            for plot in range(plots):
                grad_at[ON_BASAL_AREA + s, r] += grad_f[plot, r] * y[plot, s]
            for k in range(directions):
                grad_at[ON_BASAL_AREA + s, r] -= grad_pseudo[k, r] * projected[k, s]
        for s in range(r + 1):
            if s == r or s < 2:
                through = 1.0 if s == r else -at[ON_BASAL_AREA + s, r]
                for plot in range(plots):
                    grad_at[CROWN_WEIGHT, s] += through * grad_f[plot, r] * observed.crowns[plot, s]
                for k in range(directions):
                    along = grad_pseudo[k, r] * observed.projected_crowns[k, s]
                    grad_at[CROWN_WEIGHT, s] -= through * along
    for row in priors.order[::-1]:
        for r in range(totals):
            unit, slope = priors.unit[row], jacobian[row, r]
            if unit >= 0:
                grad_values[unit, r] += grad_values[row, r] * ratios[row, r]
                slope *= values[unit, r]
            grad_rows[row, r] += grad_values[row, r] * slope
    found = Intermediates(
        coefficients[:, :totals], f[:, :totals], mean[:totals], grad_f[:, :totals]
    )
    return log_density, gradient, found


_compiled_root = inner_kernel(cubic_root)


@inner_kernel
def _constrain(
    priors: RowPriors, coordinates: NDArray, gradient: NDArray
) -> tuple[float, NDArray, NDArray]:
    """The coordinates' log prior, whose `gradient` (row, total) it fills; and the parameters'
    values in their units, with their slopes in the coordinates."""
    values, jacobian, total = np.empty(gradient.shape), np.empty(gradient.shape), 0.0
    for row, r in np.ndindex(gradient.shape):
        z = coordinates[row * gradient.shape[1] + r]
        family, size, location = priors.family[row], priors.size[row], priors.location[row]
        log_density, gradient[row, r] = -z * z / 2, -z
        values[row, r], jacobian[row, r] = location + size * z, size
        if family == Family.LOG_NORMAL.value:
            values[row, r] = np.exp(location + size * z)
            jacobian[row, r] = size * values[row, r]
        elif family == Family.LOGIT_NORMAL.value:
            values[row, r] = 1 / (1 + np.exp(-location - size * z))
            jacobian[row, r] = size * values[row, r] * (1 - values[row, r])
        elif family == Family.CUBED_NORMAL.value:
            u = _compiled_root(z)
            slope = 1 / (1 + 3 * u * u)
            log_density, gradient[row, r] = np.log(slope) - u * u / 2, -u * slope * (1 + 6 * slope)
            values[row, r], jacobian[row, r] = size * u**3, 3 * size * u * u * slope
        elif family == Family.CHI.value:
            chi = np.exp(z)
            log_density, gradient[row, r] = CHI_DEGREES * z - chi**2 / 2, CHI_DEGREES - chi**2
            values[row, r], jacobian[row, r] = location + size * chi, size * chi
        total += log_density
    return total, values, jacobian


@inner_kernel
def _log_likelihood(
    observed: Observed, at: NDArray, left: NDArray, f: NDArray, grad_f: NDArray, grad_at: NDArray
) -> float:
    """Fills its gradient in f, and adds that in the nugget's parameters to `grad_at`."""
    plots, total = len(f), 0.0
    sd, score, grad_score = np.empty(plots), np.empty(plots), np.empty(plots)
    for r in range(at.shape[1]):
        staleness, omega, widening = at[STALENESS, r], at[NUGGET_SD, r], at[WIDENING, r]
        rate, grad_log_rate = 0.5 * (at[DRIFT, r] / omega) ** 2, 0.0
        for plot in range(plots):
            widened = 1 + staleness**2 * observed.stale_years[plot]
            sd[plot] = omega * np.sqrt(widened / observed.patches[plot])
            sd[plot] *= exp(widening * observed.time[plot])
            score[plot], grad_score[plot] = (left[plot, r] - f[plot, r]) / sd[plot], 0.0
        for plot in range(plots):
            known, last, kept, fresh = observed.known[plot, r], observed.before[plot], 0.0, 1.0
            if not (known or observed.censored[plot, r]):
                continue
            last = last if observed.known[last, r] else -1
            if last >= 0:
                kept = np.exp(-(LEAST_RENEWAL + rate) * observed.gap_years[plot])
                fresh = np.sqrt(1 - kept**2)
            step = (score[plot] - kept * score[last]) / fresh
            if not known:
                log_chance, grad_step = _log_normal_below(step)
                total, grad_log_fresh = total + log_chance, -grad_step * step
            else:
                total -= 0.5 * step**2 + np.log(sd[plot] * fresh)
                grad_step, grad_log_fresh = -step, step**2 - 1
            grad_score[plot] += grad_step / fresh
            if last >= 0:
                grad_score[last] -= grad_step * kept / fresh
                grad_kept = -grad_step * score[last] / fresh - grad_log_fresh * kept / fresh**2
                grad_log_rate -= grad_kept * kept * rate * observed.gap_years[plot]
        for plot in range(plots):
            grad_f[plot, r] = -grad_score[plot] / sd[plot]
            grad_log_sd = -grad_score[plot] * score[plot] - observed.known[plot, r]
            years = observed.stale_years[plot]
            grad_at[NUGGET_SD, r] += grad_log_sd / omega
            grad_at[STALENESS, r] += grad_log_sd * staleness * years / (1 + staleness**2 * years)
            grad_at[WIDENING, r] += grad_log_sd * observed.time[plot]
        grad_at[NUGGET_SD, r] -= 2 * grad_log_rate / omega
        grad_at[DRIFT, r] += 2 * grad_log_rate / at[DRIFT, r]
    return total


@inner_kernel
def _log_normal_below(z: float) -> tuple[float, float]:
    """log Φ(z), and its slope."""
    log_height = -0.5 * z * z - 0.5 * math.log(2 * math.pi)
    if z < -30:
        return log_height - math.log(-z - 1 / z), -z - 1 / z
    log_chance = math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    return log_chance, math.exp(log_height - log_chance)


class Totals:
    """The totals as a part that `sampler.py` draws."""

    def __init__(self, design: "xr.Dataset", layout: Layout) -> None:
        sizes, y = priors_of(design), link.observed_y(design)
        self.priors, self._scales = total_priors(sizes), len(layout.smooth)
        self._rows = [
            *(total_scale_prior(sizes, term) for term in layout.smooth),
            *self.priors.values(),
        ]
        units = [self._scales + _NAMES.index(row.unit) if row.unit else -1 for row in self._rows]
        self._row_priors = RowPriors(
            np.array([row.family for row in self._rows], np.int64),
            np.array([row.size for row in self._rows], float),
            np.array([row.location for row in self._rows], float),
            np.array(units, np.int64),
            np.roll(np.arange(len(units)), _OTHERS),
        )
        self.observed = Observed(
            y,
            np.ascontiguousarray(layout.canopy.total_offsets),
            np.ascontiguousarray(design["known"].values),
            np.ascontiguousarray(design["censored"].values),
            design["patches"].values,
            layout.time(layout.years),
            layout.stale_years(layout.years),
            *layout.visits,
            *np.empty((2, 0, 0)),
        )
        self.terms = assemble_sums(design, layout, design["total_weight"].values, float)
        self.fields, self.lanes = y.shape[1], padded(y[:0], float).shape[1]
        self.leading = (self._scales + _OTHERS) * self.fields
        self.signed = np.ones((self._scales + STALENESS + 1) * self.fields, bool)
        self._subspace = once_for_each(
            lambda made: informed_subspace(
                self.terms, made["projection"], made["residual_gradient"]
            )
        )

    def start(self, random: np.random.Generator) -> tuple[NDArray, dict[str, NDArray]]:
        """The leading coordinates, far apart between chains, and typical values to begin with."""
        leading = random.standard_normal(self.leading)
        at = leading.reshape(-1, self.fields)[self._scales :]
        at[NUGGET_SD] = random.uniform(-0.5, 1.2, self.fields)
        at[INTERCEPT:CROWN_WEIGHT] *= 0.15
        return leading, {
            "variances": np.ones((self._scales, self.fields)),
            "log_rate": np.array(-3.5),
            "grad_f": np.zeros(self.observed.y.shape),
        }

    def parameters(self, position: NDArray) -> dict[str, NDArray]:
        rows = position[: self.leading].reshape(-1, self.fields)
        values: list[NDArray] = list(rows)
        for row in self._row_priors.order:
            unit = self._row_priors.unit[row]
            values[row] = self._rows[row].value(rows[row]) * (values[unit] if unit >= 0 else 1)
        scales = np.reshape(values[: self._scales], (-1, self.fields))
        return dict(zip(_NAMES, values[self._scales :], strict=True)) | {"scale": scales}

    def coordinates(self, parameters: Mapping[str, NDArray]) -> NDArray:
        """The leading ones, of these `parameters`."""
        ratios = (
            prior.coordinate(value / (parameters[prior.unit] if prior.unit else 1))
            for prior, value in self._by_row(parameters)
        )
        return np.concatenate(list(ratios))

    def log_prior(self, parameters: Mapping[str, NDArray], terms: list[int]) -> NDArray:
        """(total): that of ω and those `terms`' scales, and of all that is in the unit of ω."""
        each = (
            log_prior(prior, value, parameters)
            for row, (prior, value) in enumerate(self._by_row(parameters))
            if row in terms or row == self._scales + NUGGET_SD or prior.unit == "nugget_sd"
        )
        return np.asarray(sum(each))

    def _by_row(self, parameters: Mapping[str, NDArray]) -> Iterator[tuple[Prior, NDArray]]:
        return zip(
            self._rows, [*parameters["scale"], *map(parameters.__getitem__, _NAMES)], strict=True
        )

    def responses(self, parameters: Mapping[str, NDArray]) -> NDArray:
        """μ + f + nugget (plot, total), as the plots show it."""
        y = self.observed.y - parameters["crown_weight"] * self.observed.crowns
        return link.less_earlier_totals(y, link.slopes_of(parameters))

    def typical(self, point: Point) -> dict[str, NDArray]:
        parameters = self.parameters(point.position)
        return {
            "variances": ((parameters["scale"] / parameters["nugget_sd"]) ** 2),
            "grad_f": point.intermediates.grad_f,
            "log_rate": np.log(Nugget.among(parameters).renewal).mean(),
        }

    def approximate(self, typical: Mapping[str, NDArray]) -> dict[str, NDArray]:
        observed = self.observed
        wooded = observed.known[:, 0]
        weights = observed.patches * np.where(wooded, 1, 1e-6)
        kept = np.exp(-np.exp(typical["log_rate"]) * observed.gap_years)
        kept *= wooded & wooded[observed.before]
        white = whitener(weights, observed.before, kept)
        scales = np.sqrt(typical["variances"].max(axis=1))
        # Changes between visits are known best, and would leave no direction to the plots' levels.
        most = _DIRECTIONS * (2 if kept[observed.before >= 0].any() else 1)
        projection = informed_directions(self.terms, scales, white, _DIRECTIONS, most)
        return {
            "projection": projection,
            "residual_gradient": split_gradient(projection, white, typical["grad_f"])[1],
        }

    def density(self, approximation: Approximation) -> Callable[[NDArray], Point]:
        y, z = (padded(approximation["projection"] @ each, float) for each in self.observed[:2])
        observed = self.observed._replace(projected=y, projected_crowns=z)
        terms, subspace = self.terms, self._subspace(approximation)
        return lambda at: Point(at, *log_posterior(terms, subspace, self._row_priors, observed, at))

    def position(
        self,
        approximation: Approximation,
        leading: NDArray,
        found: Intermediates | None,
        random: np.random.Generator,
    ) -> NDArray:
        """Under a new approximation, a position of the same fields. Without any, a fresh one."""
        projection, parameters = approximation["projection"], self.parameters(leading)
        if found is None:
            size = (len(self.terms.term) + len(projection)) * self.lanes
            return np.r_[leading, random.standard_normal(size)]
        pseudo = projection @ self.responses(parameters)
        scales = np.vstack([parameters["scale"], parameters["nugget_sd"]])
        subspace = self._subspace(approximation)
        rest = coordinates_of(self.terms, subspace, scales, pseudo, found.coefficients, random)
        return np.r_[leading, noise_padded(rest, float, random)]

    def drawn(self, point: Point, probes: NDArray) -> dict[str, NDArray]:
        """`probes` is f at the places that the gate reads."""
        found, parameters = point.intermediates, self.parameters(point.position)
        return parameters | {
            "scale": np.abs(parameters["scale"]),
            "staleness": np.abs(parameters["staleness"]),
            "probes": found.f[probes],
            "centre": found.mean,
            "coefficients": found.coefficients,
        }
