"""The model of docs/totals-first.md in dense matrices, written apart from the package's kernels."""

from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, log_softmax

TOTAL_SCALE, MIX_SCALE, MIX_STAND_SCALE, MIX_YEARS_SCALE = 0.7, 2.0, 24.0, 0.5
# The means and standard deviations of log δ/ω, and of the logit of w
DRIFT, CROWN_WEIGHT = (np.log(0.15), 0.7), (np.log(3), 1.5)
OF_THE_NUGGET = "nugget_sd", "staleness", "drift", "widening"


def covariances(design: xr.Dataset) -> dict[str, NDArray]:
    """Each term's, between the plots, at a scale of 1 and before they are centred."""
    x, numeric = design["x"].values, design["covariate_levels"].values == 0
    found, p = {}, numeric.sum()
    if p:
        found["linear"] = x[:, numeric] @ x[:, numeric].T / p
        apart = 3**0.5 * cdist(x[:, numeric], x[:, numeric]) / (1.5 * p**0.5)
        sizes, vectors = np.linalg.eigh((1 + apart) * np.exp(-apart))
        found["bending"] = vectors[:, -40:] * sizes[-40:] @ vectors[:, -40:].T
    for name, codes in zip(design["covariate"].values[~numeric], x[:, ~numeric].T, strict=True):
        found[f"by {name}"] = 1.0 * (codes[:, None] == codes)
    places = np.column_stack([design["easting_m"], design["northing_m"]])
    if "stand_outlines" in design:
        stands = shapely.get_parts(shapely.from_wkb(design["stand_outlines"].values.tobytes()))
        inside = 1.0 * shapely.contains_xy(stands[:, None], *places.T)
        found["stand"] = inside.T @ inside
    if "plot_canopy" in design:
        found["crown shape"] = np.outer(*[design["plot_canopy"].values[:, 3]] * 2)
    for range_m in design["range_m"].values:
        found[f"space {range_m:.0f} m"] = np.exp(-3 * cdist(places, places) / range_m)
    found["patch"] = same_plot(design) / np.sqrt(np.outer(design["patches"], design["patches"]))
    if "year" in design:
        years = design["year"].values
        time = np.outer(*[(years - design.attrs["centre_year"]) / 20] * 2)
        found |= {f"{name}, change": own * time for name, own in found.items()}
        found |= {"drift": time, "years": (np.minimum.outer(years, years) - years.min()) / 20}
    if "x_shift" in design:
        shift = design["x_shift"].values
        found["between visits"] = shift @ shift.T / shift.shape[1]
    return found


def same_plot(design: xr.Dataset) -> NDArray[np.bool_]:
    plots = design["plot_id" if "year" in design else "plot"].values.astype(str)
    return plots[:, None] == plots


def centred_roots(design: xr.Dataset, terms: list[str], weights: NDArray) -> list[NDArray]:
    """For each term, a matrix that turns standard normal numbers into its centred field."""
    centring, every, roots = np.eye(len(weights)) - weights / weights.sum(), covariances(design), []
    for term in terms:
        sizes, vectors = np.linalg.eigh(centring @ every[term] @ centring.T)
        kept = sizes > 1e-10 * sizes[-1]
        roots.append(vectors[:, kept] * np.sqrt(sizes[kept]))
    return roots


def scale_priors(design: xr.Dataset, terms: list[str], sd: NDArray, drift: NDArray) -> NDArray:
    """(term, total): a scale is this times a half-normal number to its power."""
    finest = f"space {design['range_m'].values[0]:.0f} m"
    level = np.isin(terms, [finest, "crown shape", "crown shape, change"])[:, None]
    change = np.array(terms)[:, None] == f"{finest}, change"
    others = _left_by_crowns(design, terms, "totals") / np.where(_is_stand(terms), 3, 1)
    return TOTAL_SCALE * (level * sd + change * 20**0.5 * drift + ~(level | change) * others)


def scale_powers(terms: list[str]) -> NDArray:
    return np.where(_is_stand(terms), 3, 1)


def mix_scale_priors(design: xr.Dataset, terms: list[str]) -> NDArray:
    """(term, block): the standard deviations of the half-normal scales."""
    of_groups = np.unique(design["row_block"].values) == "groups"
    left = np.where(of_groups, 1, _left_by_crowns(design, terms, "sizes"))
    own = {"stand": MIX_STAND_SCALE, "years": MIX_YEARS_SCALE}
    return np.array([[own.get(term, MIX_SCALE)] for term in terms]) * left


def _is_stand(terms: list[str]) -> NDArray[np.bool_]:
    return np.isin(terms, ["stand", "stand, change"])[:, None]


def _left_by_crowns(design: xr.Dataset, terms: list[str], part: str) -> NDArray:
    in_time = [[term.endswith(("change", "drift", "years", "between visits"))] for term in terms]
    return np.where(in_time, 1, design.attrs.get(f"crowns_leave_{part}", 1))


def patch_covariance(
    design: xr.Dataset, sd: float, staleness: float, drift: float, widening: float
) -> NDArray:
    """That of one total's patches."""
    years = design["year"].values if "year" in design else np.zeros(design.sizes["plot"])
    stale = np.abs(years - design.attrs.get("flight_year", years)) * ("year" in design)
    spread = sd * np.sqrt((1 + staleness**2 * stale) / design["patches"].values)
    spread *= np.exp(widening * (years - design.attrs["centre_year"]) / 20 * ("year" in design))
    kept = np.exp(-(0.0005 + drift**2 / (2 * sd**2)) * np.abs(years[:, None] - years))
    return np.outer(spread, spread) * kept * same_plot(design)


def slopes(own: dict[str, NDArray]) -> NDArray:
    return np.triu([own["on_basal_area"], own["on_stems"]], 1)


def earlier_in_run(design: xr.Dataset, known: NDArray) -> NDArray[np.bool_]:
    """(visit, visit): the same plot's earlier visits, back to one whose total was not `known`."""
    years = design["year"].values if "year" in design else np.zeros(len(known))
    earlier = same_plot(design) & (years < years[:, None])
    breaks = (earlier & ~known).sum(axis=1)
    return earlier & (breaks == breaks[:, None])


def conditional(covariance: NDArray, earlier: NDArray) -> tuple[NDArray, NDArray]:
    """Each nugget's weights on the `earlier` ones, and the standard deviation that they leave."""
    weights = np.zeros(covariance.shape)
    for visit in np.flatnonzero(earlier.any(axis=1)):
        given = earlier[visit]
        weights[visit, given] = np.linalg.solve(
            covariance[given][:, given], covariance[visit, given]
        )
    return weights, np.sqrt(np.diag(covariance - weights @ covariance))


def totals_log_likelihood(design: xr.Dataset, own: dict[str, NDArray], f: NDArray) -> float:
    y = (design["root_total"].values - design["root_mean"].values) / design["root_sd"].values
    y -= own["crown_weight"] * crown_offsets(design)[0]
    left, total = y - own["intercept"] - y[:, :2] @ slopes(own) - f, 0.0
    for r, nuggets in enumerate(left.T):
        known, censored = (design[name].values[:, r] for name in ("known", "censored"))
        covariance = patch_covariance(design, *(own[k][r] for k in OF_THE_NUGGET))
        weights, sd = conditional(covariance, earlier_in_run(design, known))
        z = (nuggets - weights @ nuggets) / sd
        total += np.sum(-(z**2) / 2 - np.log(sd), where=known) + log_ndtr(z[censored]).sum()
    return total


def mix_log_shares(design: xr.Dataset, alpha: NDArray, f: NDArray) -> NDArray:
    """(plot, group · class)."""
    rows = design["row_loading"].values.reshape(design.sizes["row"], -1)
    return log_softmax(mix_offsets(design) + alpha + f @ rows, 1)


def mix_offsets(design: xr.Dataset) -> NDArray:
    offsets = np.log(design["exposure_ha"].values) + crown_offsets(design)[1][:, None]
    return offsets.reshape(len(offsets), -1)


def crown_offsets(design: xr.Dataset) -> list[NDArray]:
    """z (plot, total), and the logits' (plot, class)."""
    totals, classes = design.sizes["total"], design.sizes["dbh_class"]
    columns = np.array(
        design.get("plot_canopy", np.zeros((design.sizes["plot"], totals + classes)))
    )
    return np.hsplit(columns[:, -totals - classes :], [totals])


class InterceptBasis(NamedTuple):
    """For classes of one width and an open top, α = mean + free·u + τ·walk·v, with u and v
    standard."""

    mean: NDArray
    free: NDArray
    walk: NDArray


def intercept_basis(design: xr.Dataset) -> InterceptBasis:
    """From the sums of α that the prior makes independent, up to the mean that changes no share."""
    groups, classes = design.sizes["group"], design.sizes["dbh_class"]
    unit, shares = np.eye(classes), design["pooled_share"].values.ravel()
    stems = float(design["count"].sum())
    within = [(unit[-2] - unit[0]) / 10, (unit[-1] - unit[-2]) / 3]
    levels = np.kron(linalg.helmert(groups), unit.mean(axis=0)) / 5
    free = np.vstack([np.kron(np.eye(groups), within), levels, shares * stems**0.5])
    bends = np.kron(np.eye(groups), np.diff(unit[:-1], 2, axis=0))
    mean = np.zeros(groups * classes)
    if "plot_canopy" in design:
        mean += (
            np.tile(design["crown_centre"][-classes:], groups) * design.attrs["crown_class_weight"]
        )
    roots = np.hsplit(np.linalg.inv(np.vstack([free, bends])), [len(free)])
    return InterceptBasis(mean - shares @ mean, *roots)
