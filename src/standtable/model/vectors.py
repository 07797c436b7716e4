"""Vector instructions for the kernels, which Numba would not find alone.

`Lanes` is twelve doubles that stay in three registers. `exp` and `log` are plain arithmetic, good
to about 1e-14, so that the loops round them vectorise.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 12

_DOUBLE, _LONG, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_WIDTH = 4
_REGISTER = ir.VectorType(_DOUBLE, _WIDTH)
_PARTS = range(LANES // _WIDTH)
_BUNDLE = ir.ArrayType(_REGISTER, len(_PARTS))
_FUSED = ("contract",)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _BUNDLE)


def _bundle(builder: Any, register: Callable[[int], Any]) -> Any:
    bundle = ir.Constant(_BUNDLE, None)
    for part in _PARTS:
        bundle = builder.insert_value(bundle, register(part), part)
    return bundle


def _address(context: Any, builder: Any, signature: Any, arguments: Any, part: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    width = builder.extract_value(array.shape, 1)
    start = builder.add(builder.mul(arguments[1], width), arguments[2])
    start = builder.add(start, _LONG(part * _WIDTH))
    return builder.bitcast(builder.gep(array.data, [start]), _REGISTER.as_pointer())


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    value = _DOUBLE(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = _multiply_add(builder, value, x, _DOUBLE(coefficient))
    return value


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _bundle(
            builder,
            lambda part: builder.load(
                _address(context, builder, signature, arguments, part), align=8
            ),
        )

    return Lanes()(types.float64[:, ::1], types.int64, types.int64), generate


def _store(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for part in _PARTS:
            address = _address(context, builder, signature, arguments, part)
            builder.store(builder.extract_value(arguments[3], part), address, align=8)

    return types.void(types.float64[:, ::1], types.int64, types.int64, Lanes()), generate


def _spread(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        register = ir.Constant(_REGISTER, None)
        for lane in range(_WIDTH):
            register = builder.insert_element(register, arguments[0], _INT(lane))
        return _bundle(builder, lambda part: register)

    return Lanes()(types.float64), generate


def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _bundle(
            builder,
            lambda part: _multiply_add(
                builder, *(builder.extract_value(x, part) for x in arguments)
            ),
        )

    return Lanes()(Lanes(), Lanes(), Lanes()), generate


def _exp(_: Any, x: Any) -> Any:
    """2^k times a Taylor series in the remainder. The argument is held to ±700."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        for comparison, limit in ((">", _DOUBLE(700)), ("<", _DOUBLE(-700))):
            x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
        floor = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_DOUBLE, [_DOUBLE]), "llvm.floor.f64"
        )
        k = builder.call(floor, [_polynomial(builder, x, [0.5, 1 / math.log(2)])])
        remainder = _multiply_add(builder, k, _DOUBLE(-math.log(2)), x)
        series = _polynomial(builder, remainder, [1 / math.factorial(n) for n in range(12)])
        exponent = builder.bitcast(builder.fadd(k, _DOUBLE(2.0**52 + 1023)), _LONG)
        return builder.fmul(series, builder.bitcast(builder.shl(exponent, _LONG(52)), _DOUBLE))

    return types.float64(types.float64), generate


def _log(_: Any, x: Any) -> Any:
    """k log 2 plus the series of 2 artanh((m − 1)/(m + 1)), for x = 2^k m, positive and finite."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _LONG)
        root_half = _LONG(0x3FE6A09E667F3BCD)
        k = builder.ashr(builder.sub(bits, root_half), _LONG(52))
        m = builder.bitcast(builder.sub(bits, builder.shl(k, _LONG(52))), _DOUBLE)
        f = builder.fdiv(builder.fsub(m, _DOUBLE(1)), builder.fadd(m, _DOUBLE(1)))
        series = _polynomial(builder, builder.fmul(f, f), [2 / n for n in range(1, 20, 2)])
        whole = builder.fmul(builder.sitofp(builder.trunc(k, _INT), _DOUBLE), _DOUBLE(math.log(2)))
        return _multiply_add(builder, f, series, whole)

    return types.float64(types.float64), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
spread: Any = intrinsic(_spread)
multiply_add: Any = intrinsic(_fused)
exp: Any = intrinsic(_exp)
log: Any = intrinsic(_log)
