"""A NumPy generator in a form that is quick to pass to kernels.

Numba takes a generator apart anew at every call, which costs as much as a move does.
"""

from typing import Any, Protocol

import numpy as np
from numba import types
from numba.experimental import structref
from numba.extending import overload_method

from standtable.kernels.compiling import kernel


class Stream(Protocol):
    """What kernels may ask of it."""

    def random(self) -> float: ...

    def standard_normal(self) -> float: ...

    def standard_gamma(self, shape: float) -> float: ...


@structref.register
class _StreamType(types.StructRef):
    pass


class _Handle(structref.StructRefProxy):
    pass


_new: Any = structref.new
structref.define_boxing(_StreamType, _Handle)
_STREAM = _StreamType([("generator", types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"))])


class KernelRandom:
    """One generator for all of a chain's kernels, restarted from each iteration's own."""

    def __init__(self) -> None:
        self._bits = np.random.PCG64(0)
        self._stream = _wrap(np.random.Generator(self._bits))

    def restart(self, random: np.random.Generator) -> Stream:
        high, low = random.bit_generator.random_raw(2).tolist()
        state = self._bits.state
        state["state"]["state"] = high << 64 | low
        self._bits.state = state
        return self._stream


@kernel
def _wrap(generator: np.random.Generator) -> Stream:
    stream = _new(_STREAM)
    stream.generator = generator
    return stream


def _random(stream: Any) -> Any:
    def draw(stream: Any) -> Any:
        return stream.generator.random()

    return draw


def _standard_normal(stream: Any) -> Any:
    def draw(stream: Any) -> Any:
        return stream.generator.standard_normal()

    return draw


def _standard_gamma(stream: Any, shape: Any) -> Any:
    def draw(stream: Any, shape: Any) -> Any:
        return stream.generator.standard_gamma(shape)

    return draw


for _method in (_random, _standard_normal, _standard_gamma):
    overload_method(_StreamType, _method.__name__[1:])(_method)
