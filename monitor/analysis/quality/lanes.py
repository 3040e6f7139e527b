"""A numba type for sixteen float32 numbers that are worked on at once.

numba does not vectorise a loop that carries state from each sample to the next, nor a short one. With
this type the vectors are explicit, and LLVM maps them to what the processor has (SSE, AVX, NEON).
`+ - * /` work lane by lane, and `>` gives a mask for `&` and `where`.
All but `aligned` is for kernels only.

Only the CEEMD sift uses it. Written as plain loops over the sixteen lanes, the sift takes seven times as long
(270 µs against 39 µs for a hop's first mode), which would add about half to the whole core's time. Anywhere
else this type saves under 5 % of that time, and is not worth its strangeness.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from monitor.analysis.compiled import inner
from monitor.analysis.signals import Samples

LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract",)  # a product and the sum that follows it may become one instruction


class _Vector(types.Type):  # type: ignore[misc]
    pass


_NUMBERS, _MASK = _Vector("float32_lanes"), _Vector("lane_mask")
register_model(_Vector)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS if kind == _NUMBERS else _BITS)
)


def _define(operation: Callable[..., Any], operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a, b: result if a == b == operand else None)
    lower_builtin(operation, operand, operand)(lambda _context, builder, _sig, args: emit(builder, *args))


_define(operator.add, _NUMBERS, _NUMBERS, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, _NUMBERS, _NUMBERS, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, _NUMBERS, _NUMBERS, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.truediv, _NUMBERS, _NUMBERS, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, _NUMBERS, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.ge, _NUMBERS, _MASK, lambda builder, a, b: builder.fcmp_ordered(">=", a, b))
_define(operator.and_, _MASK, _MASK, lambda builder, a, b: builder.and_(a, b))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _load(_typing: Any, array: Any, at: Any) -> Any:
    """The numbers from flat index `at` of a contiguous float32 array. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_NUMBERS(array, types.intp), emit) if _is_plain(array) else None


def _store(_typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, _NUMBERS), emit) if _is_plain(array) else None


def _total(_typing: Any, lanes: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        sums, distance = args[0], LANES
        while distance := distance // 2:
            sums = builder.fadd(sums, _rotated(builder, sums, distance))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_NUMBERS), emit


def _rotated(builder: Any, lanes: Any, by: int) -> Any:
    return builder.shuffle_vector(lanes, lanes, _INDICES([(lane + by) % LANES for lane in range(LANES)]))


def _spread(_typing: Any, number: Any) -> Any:
    return _NUMBERS(types.float32), lambda _context, builder, _sig, args: _in_every_lane(builder, *args)


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _where(_typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _NUMBERS(_MASK, _NUMBERS, _NUMBERS), lambda _context, builder, _sig, args: builder.select(*args)


def _swap_halves(_typing: Any, lanes: Any) -> Any:
    return _NUMBERS(_NUMBERS), lambda _context, builder, _sig, args: _rotated(builder, args[0], LANES // 2)


@inner
def aligned(rows: int, columns: int) -> Samples:
    """An empty array that starts on a line of the processor's cache. A vector across two is slow."""
    room = np.empty(rows * columns + LANES, np.float32)
    first = -np.int64(room.ctypes.data) // 4 % LANES
    return room[first : first + rows * columns].reshape(rows, columns)


load = intrinsic(_load)
store = intrinsic(_store)
total = intrinsic(_total)
spread = intrinsic(_spread)
where = intrinsic(_where)
swap_halves = intrinsic(_swap_halves)
