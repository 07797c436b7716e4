"""One field and all the intercepts, given the rest: their density, and a normal approximation.

The intercepts' steps, less their regression on the slopes' steps, have a variance s². It is kept
as a parameter, the rest of Σ_η is integrated out, and the approximation is a mixture over s².
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from standtable.kernels.compiling import kernel
from standtable.models.dynamic.arrays import LoadingPrior, ModelArrays, Parameters
from standtable.models.dynamic.likelihood import class_log_likelihoods, score_and_information
from standtable.models.dynamic.priors import loading_log_prior
from standtable.models.dynamic.process import CHUNK, Process
from standtable.models.dynamic.recursion import evaluate_basis

_CELLS, _CELL_WIDTH = 100, 0.15  # of log s², from a two-hundredth of the prior's scale


class Point(NamedTuple):
    loadings: NDArray[np.float64]  # (q, r), of which the first column is the field's
    decay: float
    field: NDArray[np.float64]  # (site)
    intercepts: NDArray[np.float64]  # (q, m + 1)
    log_variance: float


class Block:
    """Class j's first field. The likelihood is expanded where that field is nil and each class has
    `stems` (q, m) in all, which no value in the block has a say in."""

    def __init__(
        self,
        arrays: ModelArrays,
        parameters: Parameters,
        log_rate: NDArray,
        j: int,
        stems: NDArray,
        precision: Callable[[float], tuple[NDArray, float]],
    ) -> None:
        self._arrays, self._parameters, self._j = arrays, parameters, j
        prior, beta, (q, m, _) = arrays.beta_prior, parameters.beta, log_rate.shape
        self._index, self._precision = j * arrays.fields_per_class, precision
        self._rest = log_rate - beta[:, 1:, :1]
        self._rest[:, j:] -= parameters.loadings[j, :, :1, None] * parameters.fields[self._index]
        level = np.log(stems / np.sum(arrays.data.exposure * np.exp(self._rest), axis=2))
        anchor = self._rest + level[..., None]
        score, information = score_and_information(arrays.data, parameters.dispersion, anchor)
        self._anchor = np.column_stack([np.full(q, prior.intercept_mean), level]).ravel()
        self._linear = np.column_stack([np.zeros(q), score.sum(axis=2)]).ravel()
        self._curvature = np.column_stack(
            [np.full(q, 1 / prior.first_variance), information.sum(axis=2)]
        ).ravel()
        self._score, self._information = (
            self._by_site(score[:, j:].sum(axis=1)),
            self._by_site(information[:, j:]),
        )
        self._shares = information[:, j:] / information[:, j:].sum(axis=2, keepdims=True)
        self._reached, difference, walk = _layout(q, m, j)

        slopes = np.diff(beta[:, :, 1:], axis=1).reshape(q * m, -1)
        explained, inner = (
            slopes.T @ difference,
            slopes.T @ slopes + prior.scale * np.eye(slopes.shape[1]),
        )
        self._roughness = walk - explained.T @ np.linalg.solve(inner, explained)
        self._shape = (beta.shape[2] + prior.extra_df + q * m) / 2
        self._lowest = np.log(prior.scale / 200)

    def current(self, random: np.random.Generator) -> Point:
        """With s² drawn from its inverse-gamma."""
        parameters, intercepts = self._parameters, self._parameters.beta[:, :, 0]
        return Point(
            parameters.loadings[self._j],
            parameters.decay[self._index],
            parameters.fields[self._index, self._arrays.process.site_plot],
            intercepts,
            np.log(self._scale(intercepts.ravel()) / random.standard_gamma(self._shape)),
        )

    def log_rate(self, point: Point) -> NDArray:
        log_rate = self._rest + point.intercepts[:, 1:, None]
        log_rate[:, self._j :] += (
            point.loadings[:, :1, None] * point.field[self._arrays.process.plot_site]
        )
        return log_rate

    def log_density(self, point: Point, log_rate: NDArray) -> float:
        arrays, prior = self._arrays, self._arrays.beta_prior
        precision, log_determinant = self._precision(point.decay)
        return (
            class_log_likelihoods(arrays.data, self._parameters.dispersion, log_rate).sum()
            + _loadings_density(arrays.loading_prior, point.loadings)
            - (0.5 * point.field @ precision @ point.field + log_determinant)
            - 0.5
            * np.sum((point.intercepts[:, 0] - prior.intercept_mean) ** 2)
            / prior.first_variance
            - self._shape * point.log_variance
            - self._scale(point.intercepts.ravel()) * np.exp(-point.log_variance)
        )

    def approximate(self, point: Point, random: np.random.Generator | None) -> tuple[Point, float]:
        """Given the point's A and φ, draw the rest of it, or without `random` keep it. Returns that
        point, and the log density of drawing it."""
        column = point.loadings[:, 0]
        posterior = self._precision(point.decay)[0].copy()
        posterior.ravel()[:: len(posterior) + 1] += column**2 @ self._information.sum(axis=1)
        factor = _cholesky(posterior)
        # Eliminating the field leaves the intercepts with less curvature, and another linear term.
        links = (column[:, None, None] * self._information).reshape(-1, len(factor))
        solved = lapack.dtrtrs(factor, np.vstack([links, column @ self._score]).T, lower=True)[0]
        coupling, pull = solved[:, :-1], solved[:, -1]
        curvature, linear = np.diag(self._curvature), self._linear.copy()
        curvature[np.ix_(self._reached, self._reached)] -= coupling.T @ coupling
        linear[self._reached] -= coupling.T @ pull
        # In these directions the intercepts' shifts are independent, whatever s² is.
        root = _cholesky(curvature)
        inverse_root = lapack.dtrtri(root, lower=True)[0]
        roughness, turned = np.linalg.eigh(inverse_root @ self._roughness @ inverse_root.T)
        directions = inverse_root.T @ turned
        from_data, from_walk = linear @ directions, self._anchor @ self._roughness @ directions

        def conditional(log_variance: NDArray) -> tuple[NDArray, NDArray]:
            weight = np.exp(-log_variance)[..., None]
            precision = 1 + weight * np.maximum(roughness, 0)
            return (from_data - weight * from_walk) / precision, precision

        middles = self._lowest + _CELL_WIDTH * (np.arange(_CELLS) + 0.5)
        mean, precision = conditional(middles)
        cells = 0.5 * np.sum(mean**2 * precision - np.log(precision), axis=1)
        cells -= self._shape * middles + self._scale(self._anchor) * np.exp(-middles)
        if random:
            cell = int(np.argmax(cells + random.gumbel(size=_CELLS)))
            point = point._replace(
                log_variance=self._lowest + _CELL_WIDTH * (cell + random.random())
            )
        elif not 0 <= (cell := int((point.log_variance - self._lowest) // _CELL_WIDTH)) < _CELLS:
            return point, -np.inf
        mean, precision = conditional(np.array(point.log_variance))

        if random:
            shift_scores, field_scores = (
                random.standard_normal(len(mean)),
                random.standard_normal(len(factor)),
            )
            shift = directions @ (mean + shift_scores / np.sqrt(precision))
            whitened = field_scores + pull - coupling @ shift[self._reached]
            field = lapack.dtrtrs(factor, whitened, lower=True, trans=1)[0]
            intercepts = self._anchor + shift - self._bend(column, field)
            point = point._replace(field=field, intercepts=intercepts.reshape(len(column), -1))
        else:
            shift = point.intercepts.ravel() - self._anchor + self._bend(column, point.field)
            shift_scores = (shift @ root @ turned - mean) * np.sqrt(precision)
            field_scores = point.field @ factor - pull + coupling @ shift[self._reached]
        log_roots = np.log(np.concatenate([factor.diagonal(), root.diagonal(), np.sqrt(precision)]))
        squares = shift_scores @ shift_scores + field_scores @ field_scores
        return point, cells[cell] - np.logaddexp.reduce(cells) - squares / 2 + log_roots.sum()

    def _bend(self, column: NDArray, field: NDArray) -> NDArray:
        """What each intercept gives up, so that its class has the stems that the approximation
        meant. No intercept has a say in it, so it needs no Jacobian."""
        change = column[:, None, None] * field[self._arrays.process.plot_site, None]
        bend = np.zeros(len(self._anchor))
        with np.errstate(over="ignore"):
            bend[self._reached] = (
                np.log(self._shares @ np.exp(change)) - self._shares @ change
            ).ravel()
        return bend

    def _scale(self, intercepts: NDArray) -> float:
        return (self._arrays.beta_prior.scale + intercepts @ self._roughness @ intercepts) / 2

    def _by_site(self, values: NDArray) -> NDArray:
        process = self._arrays.process
        if len(process.site_plot) == len(process.plot_site):
            return values[..., process.site_plot]
        sums = np.zeros((*values.shape[:-1], len(process.site_plot)))
        np.add.at(sums.T, process.plot_site, values.T)
        return sums


@functools.cache
def _layout(q: int, m: int, j: int) -> tuple[NDArray, NDArray, NDArray]:
    """Which intercepts the field reaches; the matrix D that takes their steps; and D'D."""
    difference = np.diff(np.eye(q * (m + 1)).reshape(q, m + 1, -1), axis=1).reshape(q * m, -1)
    reached = np.flatnonzero(np.arange(q * (m + 1)) % (m + 1) > j)
    return reached, difference, difference.T @ difference


def _cholesky(matrix: NDArray) -> NDArray:
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return factor


@kernel
def _loadings_density(prior: LoadingPrior, loadings: NDArray) -> float:
    return loading_log_prior(prior, loadings)


@kernel
def dense_precision(process: Process, decay: float) -> tuple[NDArray, float]:
    """One field's precision (site, site), and its log |L(φ)|."""
    basis = evaluate_basis(process, np.full(1, decay))
    neighbours, sites = process.neighbours, len(process.neighbours)
    precision, log_determinant = np.zeros((sites, sites)), 0.0
    row, members = np.empty(neighbours.shape[1] + 1), np.empty(neighbours.shape[1] + 1, np.uint64)
    for site in range(sites):
        count, log_sd = min(site, neighbours.shape[1]), 0.0
        for k in range(count):
            row[k], members[k] = 0.0, neighbours[site, k]
        for function in range(len(basis)):
            log_sd += process.log_sd[site, function] * basis[function, 0, 0]
            for k in range(count):
                row[k] -= (
                    process.weights[site, function // CHUNK, k, function % CHUNK]
                    * basis[function, 0, 0]
                )
        row[count], members[count] = 1.0, site
        log_determinant += log_sd
        scale = np.exp(-2 * log_sd)
        for a in range(count + 1):
            own, weight = members[a], scale * row[a]
            for b in range(count + 1):
                precision[own, members[b]] += weight * row[b]
    return precision, log_determinant
