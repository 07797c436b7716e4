"""The mix as a part that `sampler.py` draws: its data, its stand-ins and its coordinates."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import linalg

from standtable.kernels.registers import padded
from standtable.models.totals_first.assembly import assemble_terms, whitener
from standtable.models.totals_first.layout import Layout, link_visits
from standtable.models.totals_first.mix_density import (
    SCALE_PRIOR,
    Found,
    StandIn,
    Tallies,
    log_likelihood,
    log_posterior,
)
from standtable.models.totals_first.own_patches import Patches, arrange, patch_coordinates
from standtable.models.totals_first.rows import BLOCKS, intercept_prior
from standtable.models.totals_first.transport import (
    Approximation,
    Pinned,
    best_known,
    coordinates_of,
    noise_padded,
    once_for_each,
    pin,
    split_pull,
)
from standtable.models.totals_first.turnover import share_changes
from standtable.sampling.hamiltonian import Point

if TYPE_CHECKING:
    import xarray as xr

PINNED_DIRECTIONS = 24
# A plot with few kinds of stem tells only some sums of its fields, and the patches' stand-in takes
# the fields one by one. So it is given this share of their information.
_TRUSTED = 0.4


class Mix:
    def __init__(self, design: "xr.Dataset", layout: Layout, dtype: DTypeLike = np.float32) -> None:
        counts, exposure = (
            design[name]
            .transpose("group", "dbh_class", "plot")
            .values.reshape(-1, len(layout.years))
            for name in ("count", "exposure_ha")
        )
        rows = np.ascontiguousarray(design["row_loading"].values.reshape(-1, len(counts)))
        self.blocks = [block for block in BLOCKS if block in design["row_block"].values]
        self._visits, self._tallied = link_visits(layout), counts.sum(axis=0)
        weighted = np.ascontiguousarray(
            counts / np.bincount(layout.plot_number)[layout.plot_number]
        )
        self.tallies = Tallies(
            weighted,
            np.ascontiguousarray(np.log(np.maximum(exposure, 1e-100))),
            weighted.sum(axis=0),
            rows,
            np.array([self.blocks.index(block) for block in design["row_block"].values]),
            *share_changes(counts, rows, self._visits),
        )
        self._kept = np.exp(-design.attrs["class_turnover"] / 2 * self._visits.gap_years)
        bounds_cm = np.r_[design["dbh_min_cm"].values, design["dbh_max_cm"].values[-1]]
        self._prior = intercept_prior(design["pooled_share"].values, weighted.sum(), bounds_cm)
        self.terms = assemble_terms(design, layout, self.tallies.stems, dtype)
        self._plot, twins = layout.plot_number, len(layout.of_kind("patch"))
        self._factors, self._smooth = layout.plot_nodes[1][:, -twins:].T, len(layout.terms) - twins
        self.fields, self.lanes = len(rows), padded(rows.T, dtype).shape[1]
        self._scales = len(layout.terms) * len(self.blocks)
        self.leading = self._scales + 1 + len(counts) + len(rows)
        self.signed = np.ones(self._scales + 1, bool)
        self._rounded = self.tallies._replace(
            rows=padded(rows.T, dtype).T.copy(),
            **{
                name: getattr(self.tallies, name).astype(dtype)
                for name in ("counts", "log_exposure", "stems", "change_rows")
            },
        )
        self._prepared = once_for_each(self._prepare)

    def start(self, random: np.random.Generator) -> tuple[NDArray, dict[str, NDArray]]:
        """The leading coordinates, far apart between chains, and typical values to begin with."""
        tallies, leading = self.tallies, random.standard_normal(self.leading)
        leading[: self._scales + 1] = random.uniform(0.03, 0.4, self._scales + 1)
        exposure = np.exp(tallies.log_exposure)
        exposure /= exposure.mean(axis=0)
        rates = (tallies.counts.sum(axis=1) + 0.3) / (exposure @ tallies.stems)
        shares = exposure * rates[:, None] / (rates @ exposure)
        on_logits = tallies.counts - tallies.stems * shares
        weights = self._information(shares) * np.maximum(tallies.stems, 1e-3)[:, None]
        f = on_logits.T @ tallies.rows.T / weights  # One step of Newton's, for each plot alone
        return leading, {
            "variances": np.full((self._scales // len(self.blocks), self.fields), 0.2),
            "f": f,
            "smooth": f,
            "alpha": np.log(rates) - shares.mean(axis=1) @ (np.log(rates) - self._prior.offset),
            "shares": shares,
            "pull": np.zeros_like(f),
            "alpha_pull": on_logits.sum(axis=1),
        }

    def parameters(self, position: NDArray) -> dict[str, NDArray]:
        scales = SCALE_PRIOR * (position[: self._scales + 1])
        return {"scale": scales[:-1].reshape(-1, len(self.blocks)), "walk": scales[-1]}

    def typical(self, point: Point) -> dict[str, NDArray]:
        names = "f", "smooth", "alpha", "shares", "pull", "alpha_pull"
        scales = self.parameters(point.position)["scale"][:, self.tallies.block]
        return {name: getattr(point.worked_out, name).astype(float) for name in names} | {
            "variances": scales**2
        }

    def approximate(self, typical: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """The normal stand-ins for the likelihood, from its mean slope and curvature."""
        stems, shares, prior = self.tallies.stems, typical["shares"], self._prior
        of_a_stem = self._information(shares)
        weights = _TRUSTED * of_a_stem * np.maximum(stems, 1e-3)[:, None]
        # To the other terms, a plot's patch is noise as its tally's scatter is.
        tally = 1 / (of_a_stem * np.maximum(self._tallied, 1e-3)[:, None])
        patch = self._factors[0, :, None] ** 2 * typical["variances"][self._smooth]
        precision = 1 / (tally + patch)
        by_row, by_plot = precision.mean(axis=0), precision.sum(axis=1)
        kept = 1 - (1 - self._kept) * (tally * precision**2).sum(axis=1) / by_plot
        white = whitener(by_plot / by_row.sum(), self._visits.before, kept)
        scales = np.sqrt(typical["variances"][: self._smooth] @ by_row)
        projection = best_known(self.terms, scales, white, PINNED_DIRECTIONS)
        pulled, unpinned = split_pull(projection, white, typical["pull"])

        curvature = np.diag(shares @ stems) - (shares * stems) @ shares.T
        stiffness, axes = linalg.eigh(
            prior.walk, curvature + prior.fixed + 1e-3 * np.eye(len(shares))
        )
        stiffness[: len(shares) - prior.steps] = 0
        slope = curvature @ (typical["alpha"] - prior.offset) + typical["alpha_pull"]
        return {
            "projection": projection,
            "pseudo": projection @ typical["smooth"] + pulled / by_row,
            "unpinned_pull": unpinned,
            "noise": np.sqrt((tally * precision**2).mean(axis=0)) / by_row,
            "patch_share": self._factors[0] ** 2 @ precision**2 / len(stems) / by_row**2,
            "weights": weights,
            "slopes": weights * typical["f"] + typical["pull"],
            "usual": typical["f"],
            "level_sd": (weights / (1 + weights * patch)).sum(axis=0) ** -0.5,
            "axes": np.ascontiguousarray(axes),
            "stiffness": np.maximum(stiffness, 0),
            "centre": axes.T @ slope,
        }

    def density(self, approximation: Approximation) -> Callable[[NDArray], Point]:
        terms, axes, dtype = self.terms, approximation["axes"], self.terms.basis.dtype
        own = {
            **approximation,
            "pseudo": padded(approximation["pseudo"], dtype),
            "noise": padded(approximation["noise"][None], dtype, 1)[0],
            "patch_share": padded(approximation["patch_share"][None], dtype)[0],
            "offset": self._prior.offset,
            "fixed": axes.T @ self._prior.fixed @ axes,
        }
        stand_in = StandIn(*(own[name] for name in StandIn._fields))
        arrays = terms, *self._prepared(approximation), self._rounded, stand_in
        return lambda at: Point(at, *log_posterior(*arrays, at))

    def position(
        self,
        approximation: Approximation,
        leading: NDArray,
        found: Found | None,
        random: np.random.Generator,
    ) -> NDArray:
        """Under a new approximation, a position of the same fields. Without any, a fresh one."""
        projection, own = approximation["projection"], self.parameters(leading)
        (pinned, patches), dtype = self._prepared(approximation), self.terms.basis.dtype
        if found is None:
            size = (len(projection) + len(self.terms.term) + len(patches.information)) * self.lanes
            return np.r_[leading, 0.5 * random.standard_normal(size)].astype(dtype)
        stiffness, walk = approximation["stiffness"], own["walk"]
        shrunk = np.where(stiffness > 0, walk / np.sqrt(walk**2 + stiffness), 1)
        beta = np.linalg.solve(approximation["axes"], found.alpha - self._prior.offset)
        x = beta / shrunk - shrunk * approximation["centre"]
        scales, patch_scales = np.split(own["scale"][:, self.tallies.block], [self._smooth])
        noise = np.hypot(
            approximation["noise"], approximation["patch_share"] ** 0.5 * patch_scales[0]
        )
        scales, pseudo = np.vstack([scales, noise]), approximation["pseudo"]
        rest = coordinates_of(self.terms, pinned, scales, pseudo, found.coefficients, random)
        level, xi = patch_coordinates(patches, patch_scales, found.smooth, found.z, random)
        leading = np.r_[leading[: self._scales + 1], x, level / approximation["level_sd"]]
        return np.r_[leading, noise_padded(np.vstack([rest, xi]), dtype, random)].astype(dtype)

    def drawn(self, point: Point, probes: NDArray) -> dict[str, NDArray]:
        """`probes` is f without the patch, at the places that the gate reads."""
        found, own = point.worked_out, self.parameters(point.position)
        scales = own["scale"][self._smooth :, None, self.tallies.block]
        patches = (scales * found.z.reshape(len(scales), -1, self.fields)).reshape(-1, self.fields)
        return {
            "scale": np.abs(own["scale"]),
            "walk": np.abs(own["walk"]),
            "alpha": found.alpha,
            "probes": found.smooth[probes] - found.patch_mean,
            "centre": found.smooth_mean + found.patch_mean,
            "coefficients": np.concatenate([found.coefficients, patches]),
        }

    def log_likelihood(self, alpha: NDArray, f: NDArray) -> float:
        rows = self._rounded.rows[: self.fields]
        logits = rows.T @ f.astype(rows.dtype).T
        unused = np.empty_like(logits), np.empty_like(alpha)
        return log_likelihood(self._rounded, alpha, logits, *unused)

    def stand_in(self, approximation: Approximation, f: NDArray) -> tuple[NDArray, NDArray]:
        """The slope at f, and the curvature, of a stand-in that has all the fields' information."""
        weights, usual = approximation["weights"], approximation["usual"]
        whole = weights / _TRUSTED
        return approximation["slopes"] - weights * usual + whole * (usual - f), whole

    def _information(self, shares: NDArray) -> NDArray:
        """What one stem tells of each field, (plot, row)."""
        rows = self.tallies.rows
        return np.maximum(rows**2 @ shares - (rows @ shares) ** 2, 1e-9).T

    def _prepare(self, approximation: Approximation) -> tuple[Pinned, Patches]:
        pinned = pin(self.terms, approximation["projection"], approximation["unpinned_pull"])
        slopes, weights = approximation["slopes"], approximation["weights"]
        return pinned, arrange(self._plot, self._factors, slopes, weights, self.terms.basis.dtype)
