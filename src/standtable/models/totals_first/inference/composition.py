"""The composition as a part that `sampler.py` draws: its data, surrogates and coordinates."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import linalg

from standtable.kernels.registers import padded
from standtable.models.totals_first.inference.assembly import assemble_sums, whitener
from standtable.models.totals_first.inference.composition_density import (
    Intermediates,
    Surrogate,
    Tallies,
    add_changes,
    log_likelihood,
    log_posterior,
)
from standtable.models.totals_first.inference.nuggets import Nuggets, arrange, nugget_coordinates
from standtable.models.totals_first.inference.reparameterisation import (
    Approximation,
    Subspace,
    coordinates_of,
    informed_directions,
    informed_subspace,
    noise_padded,
    once_for_each,
    split_gradient,
)
from standtable.models.totals_first.model import composition as model
from standtable.models.totals_first.model.priors import composition_scale_prior, priors_of
from standtable.models.totals_first.model.terms import CompositionNugget, Layout
from standtable.sampling.hamiltonian import Point

if TYPE_CHECKING:
    import xarray as xr

_DIRECTIONS = 24
# A plot with few kinds of stem tells only some sums of its fields, and the nuggets' surrogate takes
# the fields one by one. So it is given this share of their information.
_TRUSTED = 0.4


class Composition:
    def __init__(self, design: "xr.Dataset", layout: Layout, dtype: DTypeLike = np.float32) -> None:
        (counts, weighted), loadings = model.tallies(layout), model.loadings_of(design)
        self.blocks = model.blocks_of(design)
        by_term = composition_scale_prior(priors_of(design), layout.terms)
        by_block = by_term.size * np.ones(len(self.blocks))
        sizes = by_block.ravel()[: len(layout.terms) * len(self.blocks) + 1]
        self.scale_prior = by_term._replace(size=sizes)
        """Of the first coordinates: the scales (term, block), and the walk's."""
        self._visits, self._tallied = layout.visits, counts.sum(axis=0)
        self.tallies = Tallies(
            weighted,
            model.offsets(layout),
            weighted.sum(axis=0),
            loadings,
            model.block_numbers(design),
            changes := model.changes(layout),
        )
        self.prior = model.intercept_prior(design, weighted.sum())
        self.terms = assemble_sums(design, layout, self.tallies.stems, dtype)
        self._plot, nugget_terms = layout.plot_number, len(layout.of_kind(CompositionNugget))
        self._factors, self._smooth = (
            layout.plot_nodes[1][:, -nugget_terms:].T,
            len(layout.terms) - nugget_terms,
        )
        self.fields, self.lanes = len(loadings), padded(loadings.T, dtype).shape[1]
        self._scales = len(layout.terms) * len(self.blocks)
        self.leading = self._scales + 1 + len(counts) + len(loadings)
        self.signed = np.ones(self._scales + 1, bool)
        self._rounded = self.tallies._replace(
            loadings=padded(loadings.T, dtype).T.copy(),
            changes=changes._replace(
                slopes=padded(changes.slopes, dtype),
                precisions=padded(changes.precisions.reshape(-1, self.fields), dtype).reshape(
                    -1, self.fields, self.lanes
                ),
            ),
            **{
                name: getattr(self.tallies, name).astype(dtype)
                for name in ("counts", "log_exposure", "stems")
            },
        )
        self._prepared = once_for_each(self._prepare)

    def start(self, random: np.random.Generator) -> tuple[NDArray, dict[str, NDArray]]:
        """The leading coordinates, far apart between chains, and typical values to begin with."""
        tallies, leading = self.tallies, random.standard_normal(self.leading)
        leading[: self._scales + 1] = self.scale_prior.coordinate(
            random.uniform(0.06, 0.8, self._scales + 1)
        )
        exposure = np.exp(tallies.log_exposure)
        exposure /= exposure.mean(axis=0)
        rates = (tallies.counts.sum(axis=1) + 0.3) / (exposure @ tallies.stems)
        shares = exposure * rates[:, None] / (rates @ exposure)
        grad_logits = tallies.counts - tallies.stems * shares
        weights = self._information(shares) * np.maximum(tallies.stems, 1e-3)[:, None]
        f = (
            grad_logits.T @ tallies.loadings.T / weights
        )  # One step of Newton's, for each plot alone
        return leading, {
            "variances": np.full((self._scales // len(self.blocks), self.fields), 0.2),
            "f": f,
            "smooth": f,
            "alpha": np.log(rates) - shares.mean(axis=1) @ (np.log(rates) - self.prior.offset),
            "shares": shares,
            "grad_f": np.zeros_like(f),
            "grad_alpha": grad_logits.sum(axis=1),
        }

    def parameters(self, position: NDArray) -> dict[str, NDArray]:
        scales = self.scale_prior.value(position[: self._scales + 1])
        return {"scale": scales[:-1].reshape(-1, len(self.blocks)), "walk": scales[-1]}

    def typical(self, point: Point) -> dict[str, NDArray]:
        names = "f", "smooth", "alpha", "shares", "grad_f", "grad_alpha"
        scales = self.parameters(point.position)["scale"][:, self.tallies.block]
        return {name: getattr(point.intermediates, name).astype(float) for name in names} | {
            "variances": scales**2
        }

    def approximate(self, typical: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """The normal surrogates for the likelihood, from its mean slope and curvature."""
        stems, shares, prior = self.tallies.stems, typical["shares"], self.prior
        of_a_stem = self._information(shares)
        weights = _TRUSTED * of_a_stem * np.maximum(stems, 1e-3)[:, None]
        # To the other terms, a plot's nugget is noise as its tally's scatter is.
        tally = 1 / (of_a_stem * np.maximum(self._tallied, 1e-3)[:, None])
        nugget = self._factors[0, :, None] ** 2 * typical["variances"][self._smooth]
        precision = 1 / (tally + nugget)
        by_row, by_plot = precision.mean(axis=0), precision.sum(axis=1)
        kept = self._kept(by_plot, typical["variances"][-1])
        white = whitener(by_plot / by_row.sum(), self._visits.before, kept)
        scales = np.sqrt(typical["variances"][: self._smooth] @ by_row)
        projection = informed_directions(self.terms, scales, white, _DIRECTIONS, _DIRECTIONS)
        propagated, residual = split_gradient(projection, white, typical["grad_f"])

        curvature = np.diag(shares @ stems) - (shares * stems) @ shares.T
        stiffness, axes = linalg.eigh(
            prior.walk, curvature + prior.fixed + 1e-3 * np.eye(len(shares))
        )
        stiffness[: len(shares) - prior.steps] = 0
        slope = curvature @ (typical["alpha"] - prior.offset) + typical["grad_alpha"]
        return {
            "projection": projection,
            "pseudo": projection @ typical["smooth"] + propagated / by_row,
            "residual_gradient": residual,
            "noise": np.sqrt((tally * precision**2).mean(axis=0)) / by_row,
            "nugget_share": self._factors[0] ** 2 @ precision**2 / len(stems) / by_row**2,
            "weights": weights,
            "slopes": weights * typical["f"] + typical["grad_f"],
            "usual": typical["f"],
            "level_sd": (weights / (1 + weights * nugget)).sum(axis=0) ** -0.5,
            "axes": np.ascontiguousarray(axes),
            "stiffness": np.maximum(stiffness, 0),
            "centre": axes.T @ slope,
        }

    def density(self, approximation: Approximation) -> Callable[[NDArray], Point]:
        terms, axes, dtype = self.terms, approximation["axes"], self.terms.basis.dtype
        parts = {
            **approximation,
            "pseudo": padded(approximation["pseudo"], dtype),
            "noise": padded(approximation["noise"][None], dtype, 1)[0],
            "nugget_share": padded(approximation["nugget_share"][None], dtype)[0],
            "scale_priors": self.scale_prior.size,
            "offset": self.prior.offset,
            "fixed": axes.T @ self.prior.fixed @ axes,
        }
        surrogate = Surrogate(*(parts[name] for name in Surrogate._fields))
        arrays = terms, *self._prepared(approximation), self._rounded, surrogate
        return lambda at: Point(at, *log_posterior(*arrays, at))

    def position(
        self,
        approximation: Approximation,
        leading: NDArray,
        found: Intermediates | None,
        random: np.random.Generator,
    ) -> NDArray:
        """Under a new approximation, a position of the same fields. Without any, a fresh one."""
        projection, parameters = approximation["projection"], self.parameters(leading)
        (subspace, nuggets), dtype = self._prepared(approximation), self.terms.basis.dtype
        if found is None:
            size = (len(projection) + len(self.terms.term) + len(nuggets.information)) * self.lanes
            return np.r_[leading, 0.5 * random.standard_normal(size)].astype(dtype)
        stiffness, walk = approximation["stiffness"], parameters["walk"]
        shrunk = np.where(stiffness > 0, walk / np.sqrt(walk**2 + stiffness), 1)
        beta = np.linalg.solve(approximation["axes"], found.alpha - self.prior.offset)
        x = beta / shrunk - shrunk * approximation["centre"]
        scales, nugget_scales = np.split(parameters["scale"][:, self.tallies.block], [self._smooth])
        noise = np.hypot(
            approximation["noise"], approximation["nugget_share"] ** 0.5 * nugget_scales[0]
        )
        scales, pseudo = np.vstack([scales, noise]), approximation["pseudo"]
        rest = coordinates_of(self.terms, subspace, scales, pseudo, found.coefficients, random)
        level, xi = nugget_coordinates(nuggets, nugget_scales, found.smooth, found.z, random)
        leading = np.r_[leading[: self._scales + 1], x, level / approximation["level_sd"]]
        return np.r_[leading, noise_padded(np.vstack([rest, xi]), dtype, random)].astype(dtype)

    def drawn(self, point: Point, probes: NDArray) -> dict[str, NDArray]:
        """`probes` is f without the nugget, at the places that the gate reads."""
        found, parameters = point.intermediates, self.parameters(point.position)
        scales = parameters["scale"][self._smooth :, None, self.tallies.block]
        nuggets = (scales * found.z.reshape(len(scales), -1, self.fields)).reshape(-1, self.fields)
        return {
            "scale": np.abs(parameters["scale"]),
            "walk": np.abs(parameters["walk"]),
            "alpha": found.alpha,
            "probes": found.smooth[probes] - found.nugget_mean,
            "centre": found.smooth_mean + found.nugget_mean,
            "coefficients": np.concatenate([found.coefficients, nuggets]),
        }

    def log_likelihood(self, alpha: NDArray, f: NDArray) -> float:
        loadings = self._rounded.loadings[: self.fields]
        logits = loadings.T @ f.astype(loadings.dtype).T
        unused = np.empty_like(logits), np.empty_like(alpha)
        wide = padded(f, loadings.dtype)
        of_changes = add_changes(self._rounded.changes, wide, np.zeros_like(wide))
        return log_likelihood(self._rounded, alpha, logits, *unused) + of_changes

    def surrogate(self, approximation: Approximation, f: NDArray) -> tuple[NDArray, NDArray]:
        """The slope at f, and the curvature, of a surrogate with all the fields' information."""
        weights, usual = approximation["weights"], approximation["usual"]
        whole = weights / _TRUSTED
        return approximation["slopes"] - weights * usual + whole * (usual - f), whole

    def _information(self, shares: NDArray) -> NDArray:
        """What one stem tells of each field, (plot, row)."""
        loadings = self.tallies.loadings
        return np.maximum(loadings**2 @ shares - (loadings @ shares) ** 2, 1e-9).T

    def _kept(self, by_plot: NDArray, nugget_variances: NDArray) -> NDArray:
        """(plot): the share of its noise that a visit keeps from the last, if their difference is
        to tell the other terms as much as the observed change does."""
        (pairs, _, precisions), kept = self.tallies.changes, np.zeros(len(by_plot))
        own = np.einsum("prr->pr", precisions)
        nugget = np.diff(self._factors[-1, pairs]) ** 2 * nugget_variances
        told = (own / (1 + own * nugget)).sum(axis=1)
        kept[pairs[:, 1]] = told / (told + by_plot[pairs[:, 1]] / 2)
        return kept

    def _prepare(self, approximation: Approximation) -> tuple[Subspace, Nuggets]:
        subspace = informed_subspace(
            self.terms, approximation["projection"], approximation["residual_gradient"]
        )
        slopes, weights = approximation["slopes"], approximation["weights"]
        return subspace, arrange(self._plot, self._factors, slopes, weights, self.terms.basis.dtype)
