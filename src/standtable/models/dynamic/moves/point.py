"""The point that the moves change in place, and the price of handing a field to another class."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import bare_kernel
from standtable.kernels.small_matrices import copy_into
from standtable.models.dynamic.arrays import BetaPrior, Data, Parameters
from standtable.models.dynamic.coordinates import Decoupling
from standtable.models.dynamic.likelihood import log_likelihood
from standtable.models.dynamic.priors import increment


class Fitted(NamedTuple):
    """What changes when w does."""

    beta: NDArray[np.float64]  # (q, m + 1, p)
    log_rate: NDArray[np.float64]  # (q, m, n)
    log_likelihood: NDArray[np.float64]  # (q, m)


class MovingPoint(NamedTuple):
    parameters: Parameters
    z: NDArray[np.float64]  # (field, site)
    precisions: NDArray[np.float64]  # each Σ_η⁻¹, which the moves condition on
    fitted: Fitted  # its β is the parameters' own array
    proposed: Fitted


@bare_kernel
def propose_shift(
    data: Data,
    prior: BetaPrior,
    decoupling: Decoupling,
    current: MovingPoint,
    change: NDArray,
    first: int,
    stop: int,
) -> float:
    """The gain in log density from adding `change` (q, n) to w in the classes first, …, stop − 1.

    Each class's β gives up what it can absorb of the change. That is a shear, so it needs no
    Jacobian. The outcome waits in `current.proposed`.
    """
    fitted, proposed, x = current.fitted, current.proposed, data.x
    information, m, n = decoupling.information, data.counts.shape[1], change.shape[1]
    gain = 0.0
    for group, width in enumerate(prior.widths):
        for slot in range(first, min(stop + 2, m + 1)):
            for a in range(width):
                proposed.beta[group, slot, a] = fitted.beta[group, slot, a]
        for j in range(first, stop):
            for a in range(width):
                moment = 0.0
                for plot in range(n):
                    moment += x[group, a, plot] * information[group, j, plot] * change[group, plot]
                for b in range(width):
                    proposed.beta[group, j + 1, b] -= decoupling.own_class[group, j, b, a] * moment
            log_rate = proposed.log_rate[group, j]
            for plot in range(n):
                log_rate[plot] = fitted.log_rate[group, j, plot] + change[group, plot]
            for a in range(width):
                shift = proposed.beta[group, j + 1, a] - fitted.beta[group, j + 1, a]
                for plot in range(n):
                    log_rate[plot] += shift * x[group, a, plot]
            clumping = data.reference_area / current.parameters.dispersion[group]
            value = log_likelihood(
                data.counts[group, j], data.exposure[group, j], clumping, log_rate
            )
            proposed.log_likelihood[group, j] = value
            gain += value - fitted.log_likelihood[group, j]
        for j in range(first, min(stop + 1, m)):
            for a in range(width):
                old = increment(prior.kind, prior.intercept_mean, fitted.beta, group, j, a)
                new = increment(prior.kind, prior.intercept_mean, proposed.beta, group, j, a)
                for b in range(width):
                    both = increment(prior.kind, prior.intercept_mean, fitted.beta, group, j, b)
                    both += increment(prior.kind, prior.intercept_mean, proposed.beta, group, j, b)
                    gain -= (
                        0.5 * (new - old) * current.precisions[prior.block[group, j], a, b] * both
                    )
    return gain


@bare_kernel
def accept_shift(fitted: Fitted, proposed: Fitted, widths: NDArray, first: int, stop: int) -> None:
    for group, width in enumerate(widths):
        for j in range(first, stop):
            copy_into(fitted.log_rate[group, j], proposed.log_rate[group, j])
            fitted.log_likelihood[group, j] = proposed.log_likelihood[group, j]
            for a in range(width):
                fitted.beta[group, j + 1, a] = proposed.beta[group, j + 1, a]
