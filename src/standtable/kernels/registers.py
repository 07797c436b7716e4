"""A matrix's rows as vector registers of 32 bytes, and the product that works on them.

A matrix's width must be a whole number of registers, its parts: see `padded`. What is loaded has
the arithmetic of `Lanes`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from standtable.kernels.compiling import bare_kernel, inlined_kernel, kernel
from standtable.kernels.lanes import Lanes, bundle, spread, unbundle

_BYTES = 32
_TILE = 8  # So many sums at once keep the processor busy.
_CHUNK = 128
_LONG = ir.IntType(64)


def padded(matrix: NDArray, dtype: DTypeLike, fill: float = 0) -> NDArray:
    """With columns of `fill` that complete the last register."""
    (rows, columns), lanes = matrix.shape, _BYTES // np.dtype(dtype).itemsize
    wider = np.full((rows, columns + -columns % lanes), fill, dtype)
    wider[:, :columns] = matrix
    return wider


def _address(context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, builder, matrix)
    return cgutils.get_item_pointer(context, builder, kind, array, [row, column])


def _registers(context: Any, builder: Any, kind: Any, given: Any, lanes: Lanes) -> list[Any]:
    """The addresses of one part of some rows."""
    matrix, first, part = given[:3]
    column = builder.mul(part, _LONG(lanes.register.count))
    rows = (builder.add(first, _LONG(step)) for step in range(lanes.count))
    addresses = (_address(context, builder, kind, matrix, row, column) for row in rows)
    return [builder.bitcast(own, lanes.register.as_pointer()) for own in addresses]


def _loader(rows: int) -> Any:
    def typed(_: Any, matrix: Any, row: Any, part: Any) -> Any:
        lanes = Lanes(matrix.dtype, rows, _BYTES)

        def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            addresses = _registers(context, builder, matrix, given, lanes)
            return bundle(builder, [builder.load(own, align=4) for own in addresses])

        return lanes(matrix, types.int64, types.int64), write

    return intrinsic(typed)


def _store(_: Any, matrix: Any, row: Any, part: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, given: Any) -> None:
        addresses = _registers(context, builder, matrix, given, lanes)
        for address, register in zip(addresses, unbundle(builder, given[3]), strict=True):
            builder.store(register, address, align=4)

    return types.void(matrix, types.int64, types.int64, lanes), write


def _spread_column(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """A tile whose registers are each filled with one number of the column, from that row on."""
    lanes = Lanes(matrix.dtype, _TILE, _BYTES)

    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        rows = (builder.add(given[1], _LONG(step)) for step in range(_TILE))
        addresses = (_address(context, builder, matrix, given[0], row, given[2]) for row in rows)
        return bundle(builder, [spread(builder, builder.load(own), lanes) for own in addresses])

    return lanes(matrix, types.int64, types.int64), write


def _sqrt(_: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(lanes.register, [lanes.register])
        name = f"llvm.sqrt.v{lanes.register.count}f{lanes.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, kind, name)
        return bundle(builder, [builder.call(root, [own]) for own in unbundle(builder, given[0])])

    return lanes(lanes), write


sqrt: Any = intrinsic(_sqrt)
load: Any = _loader(1)
store: Any = intrinsic(_store)
_load_tile: Any = _loader(_TILE)
_column_tile: Any = intrinsic(_spread_column)


@inlined_kernel
def parts_of(matrix: NDArray) -> int:
    return matrix.shape[1] * matrix.itemsize // _BYTES


@inlined_kernel
def add(matrix: NDArray, row: int, part: int, lanes: Any) -> None:
    store(matrix, row, part, load(matrix, row, part) + lanes)


@bare_kernel
def add_product(a: NDArray, x: NDArray, out: NDArray) -> None:
    """out += a·x, over the rows that `x` and `out` have. BLAS is slow on so few columns."""
    tiled, parts = len(out) - len(out) % _TILE, parts_of(out)
    for start in range(0, len(x), _CHUNK):
        stop = min(start + _CHUNK, len(x))
        for row in range(0, tiled, _TILE):
            for part in range(parts):
                total = _load_tile(out, row, part)
                for k in range(start, stop):
                    total += _column_tile(a, row, k) * load(x, k, part)
                store(out, row, part, total)
        for row in range(tiled, len(out)):
            for part in range(parts):
                last = load(out, row, part)
                for k in range(start, stop):
                    last += a[np.uint64(row), np.uint64(k)] * load(x, k, part)
                store(out, row, part, last)


@kernel
def sum_of_squares(values: NDArray) -> float:
    """In double precision."""
    total = 0.0
    for i in range(len(values)):
        total += np.float64(values[i]) * np.float64(values[i])
    return total
