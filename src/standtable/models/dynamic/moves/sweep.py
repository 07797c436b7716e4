"""The moves of the fields, in the order that an iteration makes them."""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import ModelArrays, Parameters
from standtable.models.dynamic.coordinates import Decoupling
from standtable.models.dynamic.likelihood import class_log_likelihoods
from standtable.models.dynamic.moves.centred import rescale, shear
from standtable.models.dynamic.moves.exchange import swap, turn
from standtable.models.dynamic.moves.level import shift_level
from standtable.models.dynamic.moves.point import Fitted, MovingPoint


def begin(
    arrays: ModelArrays, parameters: Parameters, z: NDArray, log_rate: NDArray, precisions: NDArray
) -> MovingPoint:
    fit = class_log_likelihoods(arrays.data, parameters.dispersion, log_rate)
    fitted = Fitted(parameters.beta, log_rate, fit)
    return MovingPoint(parameters, z, precisions, fitted, Fitted(*map(np.empty_like, fitted)))


def sweep(
    arrays: ModelArrays, decoupling: Decoupling, current: MovingPoint, random: Stream
) -> None:
    for parity in range(2):
        rescale(arrays.process, arrays.loading_prior, current, random)
        turn(arrays, decoupling, current, parity, random)
        swap(arrays, decoupling, current, 1 + parity, random)
    if arrays.fields_per_class > 1:
        shear(arrays.process, arrays.loading_prior, current, random)
    shift_level(arrays.process, arrays.beta_prior, current, random)
