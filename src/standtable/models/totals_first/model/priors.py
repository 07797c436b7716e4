"""The priors. Their sizes are keys of the study, which `study/prior_keys.py` describes.

Each is a function of one unbounded coordinate, in which the sampler moves.
"""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.totals_first.model.terms import Term
from standtable.study.model_keys import Priors

if TYPE_CHECKING:
    import xarray as xr

# The χ prior vanishes at 0, and so keeps the nugget off it: stems always scatter between patches.
CHI_DEGREES, _LEAST_NUGGET = 4, 0.01


class Family(IntEnum):
    NORMAL = 0
    """location + size·z. A scale is sampled as a normal number, and is its absolute value."""
    LOG_NORMAL = 1
    """exp(location + size·z)."""
    CHI = 2
    """location + size·exp(z), where exp(z) is a χ on `CHI_DEGREES`."""
    LOGIT_NORMAL = 3
    """The logistic function of location + size·z."""
    CUBED_NORMAL = 4
    """size·u³ for a normal u: a scale that is mostly near 0, and yet may be large.

    Its coordinate is z = u + u³. In u the scale would grow ever more steeply, and chains diverge.
    """


def cubic_root(z: Any) -> Any:
    """The u for which u + u³ is z."""
    return 2 / np.sqrt(3) * np.sinh(np.arcsinh(1.5 * np.sqrt(3) * z) / 3)


class Prior(NamedTuple):
    family: Family
    size: float | NDArray
    location: float = 0
    unit: str | None = None
    """The parameter that multiplies it. The methods are of the ratio."""

    def value(self, z: NDArray) -> NDArray:
        z = cubic_root(z) ** 3 if self.family == Family.CUBED_NORMAL else z
        linear = self.location + self.size * (np.exp(z) if self.family == Family.CHI else z)
        if self.family == Family.LOGIT_NORMAL:
            return np.asarray(1 / (1 + np.exp(-linear)))
        return np.asarray(np.exp(linear) if self.family == Family.LOG_NORMAL else linear)

    def coordinate(self, value: NDArray) -> NDArray:
        if self.family in (Family.LOG_NORMAL, Family.LOGIT_NORMAL):
            value = np.log(value / (1 - value) if self.family == Family.LOGIT_NORMAL else value)
        z = (value - self.location) / self.size
        z = np.cbrt(z) + z if self.family == Family.CUBED_NORMAL else z
        return np.asarray(np.log(np.maximum(z, 1e-100)) if self.family == Family.CHI else z)

    def log_density(self, value: NDArray) -> NDArray:
        """Up to a constant."""
        z = self.coordinate(value)
        match self.family:
            case Family.CHI:
                return np.asarray((CHI_DEGREES - 1) * z - np.exp(2 * z) / 2)
            case Family.LOG_NORMAL:
                return np.asarray(-(z**2) / 2 - np.log(value))
            case Family.LOGIT_NORMAL:
                return np.asarray(-(z**2) / 2 - np.log(value * (1 - value)))
            case Family.CUBED_NORMAL:
                square = np.cbrt(value / self.size) ** 2
                return np.asarray(-square / 2 - np.log(square))
        return np.asarray(-(z**2) / 2)


def log_prior(prior: Prior, value: NDArray, parameters: Mapping[str, NDArray]) -> NDArray:
    """Of a `value` itself, given the parameter that is its unit."""
    unit = parameters[prior.unit] if prior.unit else 1
    return np.asarray(prior.log_density(value / unit) - np.log(unit))


def priors_of(design: "xr.Dataset") -> Priors:
    return Priors.model_validate_json(design.attrs["priors"])


def total_priors(sizes: Priors) -> dict[str, Prior]:
    """Of each total's parameters but its scales: the nugget's, and then μ, ρ and w.

    Stems stay from one visit to the next, so δ's prior is in the unit of ω. Without that, a plot's
    nugget could be renewed at each visit, and the smooth terms would take what lasts of it.
    """
    regression = Prior(Family.NORMAL, sizes.regression_sd)
    odds = sizes.crown_weight_median / (1 - sizes.crown_weight_median)
    return {
        "staleness": Prior(Family.NORMAL, sizes.staleness_scale),
        "nugget_sd": Prior(Family.CHI, sizes.nugget_scale, _LEAST_NUGGET),
        "drift": Prior(
            Family.LOG_NORMAL, sizes.drift_log_sd, math.log(sizes.drift_median), "nugget_sd"
        ),
        "widening": Prior(Family.NORMAL, sizes.widening_sd),
        "intercept": regression,
        "on_basal_area": regression,
        "on_stems": regression,
        "crown_weight": Prior(Family.LOGIT_NORMAL, sizes.crown_weight_logit_sd, math.log(odds)),
    }


def total_scale_prior(sizes: Priors, term: Term) -> Prior:
    family = Family.CUBED_NORMAL if term.may_vanish else Family.NORMAL
    left = 1 if term.tied_to else _left_by_crowns(term, "totals")
    return Prior(family, sizes.total_scale * term.prior_size * left, unit=term.tied_to)


def composition_scale_prior(sizes: Priors, terms: list[Term]) -> Prior:
    """(term, and then α's walk; block). Where groups never share a plot, a heavier tail would let
    their scales run away."""
    blocks = dict.fromkeys(terms[0].layout.design["row_block"].values)
    factors = np.ones((len(terms) + 1, len(blocks)))
    for row, term in zip(factors, terms, strict=False):
        row *= [1 if block == "groups" else _left_by_crowns(term, "sizes") for block in blocks]
        row *= term.composition_prior_size
    return Prior(Family.NORMAL, sizes.composition_scale * factors)


def _left_by_crowns(term: Term, part: str) -> float:
    """Few plots leave the scales to their priors, which must not expect again what the crowns have
    explained. The crowns say nothing of change."""
    is_level = term.interacts_with_time and not term.changes
    return float(term.layout.design.attrs.get(f"crowns_leave_{part}", 1)) if is_level else 1
