"""The moves of the fields, in the order that an iteration makes them."""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.stream import Stream
from standtable.models.dynamic.coordinates import Decoupling
from standtable.models.dynamic.likelihood import class_log_likelihoods
from standtable.models.dynamic.moves.centred import rescale, shear
from standtable.models.dynamic.moves.current import Current, Fitted
from standtable.models.dynamic.moves.exchange import swap, turn
from standtable.models.dynamic.moves.level import shift_level
from standtable.models.dynamic.parts import Parameters, Parts


def begin(
    parts: Parts, parameters: Parameters, z: NDArray, log_rate: NDArray, precisions: NDArray
) -> Current:
    fit = class_log_likelihoods(parts.data, parameters.dispersion, log_rate)
    fitted = Fitted(parameters.beta, log_rate, fit)
    return Current(parameters, z, precisions, fitted, Fitted(*map(np.empty_like, fitted)))


def sweep(parts: Parts, decoupling: Decoupling, current: Current, random: Stream) -> None:
    for parity in range(2):
        rescale(parts.process, parts.loading_prior, current, random)
        turn(parts, decoupling, current, parity, random)
        swap(parts, decoupling, current, 1 + parity, random)
    if parts.fields_per_class > 1:
        shear(parts.process, parts.loading_prior, current, random)
    shift_level(parts.process, parts.beta_prior, current, random)
