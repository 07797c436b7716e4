"""Vector registers, usually three, as one value in a kernel, which Numba would not find alone.

`Lanes` add, subtract, multiply and divide, with each other and with numbers. They are loaded from
arrays (outer, inner, lane), of singles or of doubles, whose last axis is `lane_count` long.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from standtable.kernels.vectors import write_exp

REGISTERS = 3
_REGISTER_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
_INT, _LONG = ir.IntType(32), ir.IntType(64)


def lane_count(dtype: DTypeLike) -> int:
    return REGISTERS * _REGISTER_BYTES // np.dtype(dtype).itemsize


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = REGISTERS, size: int = _REGISTER_BYTES) -> None:
        self.dtype, self.count, self._size = dtype, count, size
        super().__init__(f"Lanes({dtype}, {count}, {size})")

    @property
    def register(self) -> Any:
        number = ir.DoubleType() if self.dtype == types.float64 else ir.FloatType()
        return ir.VectorType(number, 8 * self._size // self.dtype.bitwidth)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(lanes.register, lanes.count))


def bundle(builder: Any, registers: list[Any]) -> Any:
    whole = ir.Constant(ir.ArrayType(registers[0].type, len(registers)), None)
    for part, register in enumerate(registers):
        whole = builder.insert_value(whole, register, part)
    return whole


def unbundle(builder: Any, whole: Any) -> list[Any]:
    return [builder.extract_value(whole, part) for part in range(whole.type.count)]


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def spread(builder: Any, number: Any, lanes: Lanes) -> Any:
    """One register, full of that number."""
    first = builder.insert_element(ir.Constant(lanes.register, ir.Undefined), number, _INT(0))
    return _shuffle(builder, first, first, [0] * lanes.register.count)


def _widened(context: Any, builder: Any, value: Any, own: Any, lanes: Lanes) -> list[Any]:
    """A number, or a single register, is repeated to fill `lanes`."""
    if isinstance(own, Lanes):
        return unbundle(builder, value) * (lanes.count // own.count)
    return [spread(builder, context.cast(builder, value, own, lanes.dtype), lanes)] * lanes.count


class _Rows:
    """An array as rows of `length` registers, chosen by an outer and an inner index."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any, length: int) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._builder, self._length = builder, length
        self._outer_bytes = builder.extract_value(array.strides, 0)
        self._start = builder.bitcast(array.data, Lanes(kind.dtype).register.as_pointer())

    def _address(self, outer: Any, inner: Any, part: int) -> Any:
        builder = self._builder
        bytes_ = builder.bitcast(self._start, ir.IntType(8).as_pointer())
        start = builder.gep(bytes_, [builder.mul(outer, self._outer_bytes)])
        place = builder.add(builder.mul(inner, _LONG(self._length)), _LONG(part))
        return builder.gep(builder.bitcast(start, self._start.type), [place])

    def load(self, outer: Any, inner: Any, part: int = 0) -> Any:
        return self._builder.load(self._address(outer, inner, part), align=4)

    def store(self, value: Any, outer: Any, inner: Any, part: int = 0) -> None:
        self._builder.store(value, self._address(outer, inner, part), align=4)


def _define(function: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        a, b = (
            _widened(context, builder, value, kind, signature.return_type)
            for kind, value in zip(signature.args, given, strict=True)
        )
        apply = functools.partial(getattr(builder, instruction), flags=("contract",))
        return bundle(builder, list(map(apply, a, b)))

    for name in (function, in_place):
        type_callable(name)(lambda context: typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(name, *kinds)(write)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
_define(operator.truediv, operator.itruediv, "fdiv")


def _load(_: Any, array: Any, outer: Any, inner: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        rows = _Rows(context, builder, array, given[0], REGISTERS)
        return bundle(builder, [rows.load(given[1], given[2], part) for part in range(REGISTERS)])

    return Lanes(array.dtype)(array, types.int64, types.int64), write


def _store(_: Any, array: Any, outer: Any, inner: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, given: Any) -> None:
        rows = _Rows(context, builder, array, given[0], REGISTERS)
        for part, register in enumerate(unbundle(builder, given[3])):
            rows.store(register, given[1], given[2], part)

    return types.void(array, types.int64, types.int64, Lanes(array.dtype)), write


def _filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array `like`."""

    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return bundle(
            builder, _widened(context, builder, given[1], types.float64, Lanes(like.dtype))
        )

    return Lanes(like.dtype)(like, types.float64), write


def _exp(_: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return bundle(builder, [write_exp(builder, x) for x in unbundle(builder, given[0])])

    return lanes(lanes), write


def _add_products(_: Any, sums: Any, outer: Any, inner: Any, a: Any, b: Any) -> Any:
    """Add a·b to a row of `sums`, whose last axis is one register long."""

    def write(context: Any, builder: Any, signature: Any, given: Any) -> None:
        rows = _Rows(context, builder, sums, given[0], 1)
        total = rows.load(*given[1:3])
        for x, y in zip(unbundle(builder, given[3]), unbundle(builder, given[4]), strict=True):
            total = builder.fadd(builder.fmul(x, y, flags=["contract"]), total, flags=["contract"])
        rows.store(total, *given[1:3])

    return types.void(sums, types.int64, types.int64, a, b), write


def _take_sum(_: Any, sums: Any, outer: Any, inner: Any) -> Any:
    """The total of a row that `add_products` filled. The row is left at zero."""

    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        rows = _Rows(context, builder, sums, given[0], 1)
        total = rows.load(*given[1:])
        rows.store(ir.Constant(total.type, None), *given[1:])
        while half := total.type.count // 2:
            low, high = (list(range(start, start + half)) for start in (0, half))
            total = builder.fadd(*(_shuffle(builder, total, total, own) for own in (low, high)))
        return builder.extract_element(total, _INT(0))

    return sums.dtype(sums, types.int64, types.int64), write


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Interleaving the first half of the rows with the second, log₂ n times, transposes them."""
    half = len(square) // 2
    zipped = [index for k in range(2 * half) for index in (k, k + 2 * half)]
    for _ in range(half.bit_length()):
        square = [
            _shuffle(builder, a, b, order)
            for a, b in zip(square[:half], square[half:], strict=True)
            for order in (zipped[: 2 * half], zipped[2 * half :])
        ]
    return square


def _tile_mover(forth: bool) -> Any:
    def typed(
        _: Any, by_site: Any, sites: Any, by_plot: Any, block: Any, plots: Any, fields: Any
    ) -> Any:
        def write(context: Any, builder: Any, signature: Any, given: Any) -> None:
            site_rows = _Rows(context, builder, by_site, given[0], 1)
            plot_rows = _Rows(context, builder, by_plot, given[2], 1)
            indices = context.make_array(sites)(context, builder, given[1]).data
            (block, plots, fields), width = given[3:], Lanes(by_site.dtype).register.count

            def offset(major: Any, stride: int, minor: Any) -> Any:
                return builder.add(builder.mul(major, _LONG(stride)), minor)

            at_sites, at_plots = [], []
            for k in map(_LONG, range(width)):
                plot = offset(offset(block, REGISTERS, plots), width, k)
                at_sites.append((builder.load(builder.gep(indices, [plot])), fields))
                at_plots.append((block, offset(offset(fields, width, k), REGISTERS, plots)))
            if forth:
                square = _transposed(builder, [site_rows.load(*at) for at in at_sites])
                for register, at in zip(square, at_plots, strict=True):
                    plot_rows.store(register, *at)
            else:
                square = _transposed(builder, [plot_rows.load(*at) for at in at_plots])
                for register, at in zip(square, at_sites, strict=True):
                    site_rows.store(builder.fadd(register, site_rows.load(*at)), *at)

        return types.void(by_site, sites, by_plot, *[types.int64] * 3), write

    return intrinsic(typed)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
filled: Any = intrinsic(_filled)
exp: Any = intrinsic(_exp)
add_products: Any = intrinsic(_add_products)
take_sum: Any = intrinsic(_take_sum)
# These move a square tile between (site, part, lane) and (block, field, lane), transposing it. Its
# place is counted in registers: within a block's `plots`, and within a site's `fields`.
tile_to_plots: Any = _tile_mover(forth=True)
add_tile_to_sites: Any = _tile_mover(forth=False)
