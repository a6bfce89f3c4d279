"""The compiled loops of the fused step. All arrays are flat.

A symmetric matrix is stored as its upper tiles, row after row. A table with one row for each row
of ``A`` is stored in panels of ``TILE`` columns, ``panel`` entries apart. ``A`` is stored by
columns of two or more entries, as ``(starts, offsets, values)``; an offset is a row times ``TILE``.

The loops work on ``Lanes``, vectors of ``TILE`` floats that LLVM maps on the processor's SIMD, as
Numba's own vectoriser gives up on loops this short. Offsets are not checked. Everything that is
compiled lives in this file, because Numba's disk cache notices changes to no other.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from pyomo_lbb.arrays import Array

TILE = 32
AREA = TILE * TILE
#: The largest square that is transposed within the registers.
BLOCK = 16
#: Panels that one row operation handles together, to hide the latency of its sums.
GROUP = 4


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, TILE))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), TILE)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _repeated(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, TILE), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(ir.IntType(32), TILE), None)
    )


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(like.dtype)(like), build


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """``total + factor * lanes``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_repeated(builder, arguments[1]), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return lanes(lanes, lanes.dtype, lanes), build


@intrinsic
def reflect(_: Any, lanes: Any, kinds: Any, offset: Any) -> Any:
    """``2 project(v) - v``: ``|v|``, ``-v`` or ``v`` for a non-negative, zero or free entry."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v, kind = (
            arguments[0],
            builder.load(_address(context, builder, kinds, *arguments[1:]), align=1),
        )
        none, zero = ir.Constant(kind.type, None), ir.Constant(v.type, None)
        is_below = builder.and_(
            builder.icmp_signed("==", kind, none), builder.fcmp_ordered("<", v, zero)
        )
        flips = builder.or_(builder.icmp_signed("<", kind, none), is_below)
        return builder.select(flips, builder.fneg(v), v)

    return lanes(lanes, kinds, types.intp), build


@intrinsic
def transpose_block(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """Copy the square of order ``BLOCK`` at ``start`` transposed to ``at``, both within tiles."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows_of(array_type: Any, array: Any, offset: Any) -> list[Any]:
            first = _address(context, builder, array_type, array, offset)
            short = ir.VectorType(context.get_data_type(array_type.dtype), BLOCK).as_pointer()
            return [
                builder.bitcast(builder.gep(first, [offset.type(k)]), short) for k in range(BLOCK)
            ]

        rows, half = (
            [builder.load(row, align=1) for row in rows_of(source, *arguments[2:])],
            BLOCK // 2,
        )
        woven = [lane + BLOCK * other for lane in range(BLOCK) for other in (0, 1)]
        masks = [
            ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), woven[k : k + BLOCK])
            for k in (0, BLOCK)
        ]
        # Weaving the two halves of the rows together log2(BLOCK) times transposes them.
        for _ in range(BLOCK.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], m)
                for k in range(half)
                for m in masks
            ]
        for row, address in zip(rows, rows_of(target, *arguments[:2])):
            builder.store(row, address, align=1)

    return types.void(target, types.intp, source, types.intp), build


def _compiled(function: Callable[..., Any]) -> Any:
    # Nothing is allocated, and reference counts would cost more than the arithmetic.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(function, **options)


@numba.njit(inline="always")
def _gather(A: Any, column: int, table: Array, base: int) -> Any:
    """The sum over r of ``A[r, column]`` times row r of the panel at ``base``."""
    starts, offsets, values = A
    entry, stop, step = starts[np.uintp(column)], starts[np.uintp(column + 1)], np.uintp(1)
    total = add_scaled(zeros(table), values[entry], load(table, base + offsets[entry]))
    entry += step
    while True:
        total = add_scaled(total, values[entry], load(table, base + offsets[entry]))
        entry += step
        if entry == stop:
            return total


@numba.njit(inline="always")
def _scatter(A: Any, column: int, table: Array, base: int, lanes: Any) -> None:
    """Add ``A[r, column] * lanes`` to each row r of the panel at ``base``."""
    starts, offsets, values = A
    entry, stop, step = starts[np.uintp(column)], starts[np.uintp(column + 1)], np.uintp(1)
    at = base + offsets[entry]
    store(table, at, add_scaled(load(table, at), values[entry], lanes))
    entry += step
    while True:
        at = base + offsets[entry]
        store(table, at, add_scaled(load(table, at), values[entry], lanes))
        entry += step
        if entry == stop:
            return


@numba.njit(inline="always")
def _transpose(target: Array, at: int, source: Array, start: int) -> None:
    for i in range(0, TILE, BLOCK):
        for j in range(0, TILE, BLOCK):
            transpose_block(target, at + j * TILE + i, source, start + i * TILE + j)


@_compiled
def sweep(
    out: Array,
    state: Array,
    anchor: Array,
    cost: Array,
    kinds: Array,
    A: Any,
    G: Array,
    panel: int,
    pull: float,
    sigma: float,
    H: Array,
    tile: Array,
    share: int,
    shares: int,
) -> None:
    """``out = pull * anchor + (1 - pull) * image(state)`` and ``H = A reflect(out)``, in one pass.

    The image is ``reflect(state) - 2 (A'G + G'A + sigma * cost)``. One share of the tiles is done.
    """
    count, push = (len(A[0]) - 1) // TILE, 1 - pull
    for at in range(0, len(H), TILE):
        store(H, at, zeros(H))
    for top in range(share, count, shares):
        at = (top * count - top * (top - 1) // 2) * AREA
        for left in range(top, count):
            for k in range(TILE):
                store(tile, AREA + k * TILE, _gather(A, left * TILE + k, G, top * panel))
            _transpose(tile, 0, tile, AREA)
            for k in range(TILE):
                across = _gather(A, top * TILE + k, G, left * panel)
                pushed = add_scaled(
                    add_scaled(across, 1.0, load(tile, k * TILE)), sigma, load(cost, at)
                )
                image = add_scaled(reflect(load(state, at), kinds, at), -2.0, pushed)
                mixed = add_scaled(add_scaled(zeros(out), pull, load(anchor, at)), push, image)
                store(out, at, mixed)
                reflected = reflect(mixed, kinds, at)
                store(tile, AREA + k * TILE, reflected)
                _scatter(A, top * TILE + k, H, left * panel, reflected)
                at += TILE
            if left > top:
                _transpose(tile, 0, tile, AREA)
                for k in range(TILE):
                    _scatter(A, left * TILE + k, H, top * panel, load(tile, k * TILE))


@_compiled
def reflect_ties(
    state: Array,
    H: Array,
    panel: int,
    A: Any,
    tile: Array,
    places: Array,
    bounds: Array,
    one: float,
) -> None:
    """Reflect the first row and the binaries' diagonal in place, and bring ``H`` up to date.

    ``places`` holds where entries (0, j), (j, 0) and (j, j) lie; the last is -1 for no binary.
    """
    starts, offsets, values = A
    for j in range(bounds.shape[1]):
        base, lane = j // TILE * panel, j % TILE
        edge = np.float64(state[places[0, j]])
        projected, on_diagonal = min(max(edge, bounds[0, j]), bounds[1, j]), 0.0
        if places[2, j] >= 0:
            diagonal = state[places[2, j]]
            x = min(max((2 * one * edge + diagonal) / (2 * one * one + 1), 0.0), 1.0)
            projected, on_diagonal = one * x, 2 * (x - diagonal)
            state[places[2, j]] += on_diagonal
        tile[lane] = on_edge = 2 * (projected - edge)
        state[places[0, j]] = state[places[1, j]] = edge + on_edge
        for entry in range(starts[j], starts[j + 1] if j else starts[j]):
            H[offsets[entry]] += values[entry] * on_edge
            H[base + offsets[entry] + lane] += values[entry] * on_diagonal
        if lane == TILE - 1:
            _scatter(A, 0, H, base, load(tile, 0))


@_compiled
def coefficients(
    G: Array, H: Array, panel: int, A: Any, tile: Array, small: Array, program: Any, targets: Array
) -> None:
    """``G = KH - (K H A' K) A / 2``, with ``K = inv(AA')``. ``H`` is overwritten."""
    count, blocks = (len(A[0]) - 1) // TILE, panel // AREA
    _apply(program, targets, H, panel)
    for at in range(0, len(small), TILE):
        store(small, at, zeros(small))
    for block in range(blocks):
        for left in range(count):
            _transpose(tile, 0, H, left * panel + block * AREA)
            for k in range(TILE):
                _scatter(A, left * TILE + k, small, block * panel, load(tile, k * TILE))
    _apply(program, targets, small, panel)
    for block in range(blocks):
        for left in range(count):
            for k in range(TILE):
                store(tile, AREA + k * TILE, _gather(A, left * TILE + k, small, block * panel))
            _transpose(tile, 0, tile, AREA)
            for k in range(TILE):
                at = left * panel + block * AREA + k * TILE
                store(G, at, add_scaled(load(H, at), -0.5, load(tile, k * TILE)))


@_compiled
def _apply(program: Any, targets: Array, table: Array, panel: int) -> None:
    """Step k of ``program`` sets the row at ``targets[k]`` to a sparse combination of rows."""
    starts, offsets, values = program
    for base in range(0, len(table), GROUP * panel):
        for step in range(len(targets)):
            first = second = third = fourth = zeros(table)
            for entry in range(starts[step], starts[step + 1]):
                at, value = base + offsets[entry], values[entry]
                first = add_scaled(first, value, load(table, at))
                second = add_scaled(second, value, load(table, at + panel))
                third = add_scaled(third, value, load(table, at + 2 * panel))
                fourth = add_scaled(fourth, value, load(table, at + 3 * panel))
            at = base + targets[step]
            store(table, at, first)
            store(table, at + panel, second)
            store(table, at + 2 * panel, third)
            store(table, at + 3 * panel, fourth)
