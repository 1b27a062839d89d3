"""Vector operations on `Lanes`, which holds a block of 64 floats as one LLVM vector, for the default format.

Loops over so few values spend as long on their checks as on their work, and with a constant length LLVM unrolls
them before it vectorizes them. An explicit vector is split into the widest registers that the CPU has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 64

# Numba's annotations do not know that an intrinsic is called without its first argument.
intrinsic: Any = extending.intrinsic

_FLOATS, _INTS, _BYTES = (
    ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32), ir.IntType(8))
)


class _LanesType(types.Type):
    pass


Lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _shuffle(b: Any, x: Any, lanes: Any) -> Any:
    return b.shuffle_vector(x, x, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


def _broadcast(b: Any, x: Any) -> Any:
    """Repeat a float in every lane. A vector is returned as it is."""
    return (
        x
        if x.type == _FLOATS
        else _shuffle(b, b.insert_element(_FLOATS(None), x, ir.IntType(32)(0)), [0] * LANES)
    )


def _call(b: Any, name: str, returns: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return b.call(cgutils.get_or_insert_function(b.module, kind, name), args, **options)


def _arithmetic(function: Any, instruction: str) -> None:
    type_callable(function)(
        lambda _: lambda x, y: Lanes if x == Lanes and y in (Lanes, types.float32) else None
    )
    for other in (Lanes, types.float32):
        lower_builtin(function, Lanes, other)(
            lambda context, b, signature, args: getattr(b, instruction)(args[0], _broadcast(b, args[1]))
        )


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


def _load(b: Any, address: Any, kind: Any) -> Any:
    return b.load(b.inttoptr(address, kind.as_pointer()), typ=kind, align=1)


def _store(b: Any, address: Any, x: Any) -> None:
    b.store(x, b.inttoptr(address, x.type.as_pointer()), align=1)


def _low_bytes(b: Any, x: Any) -> Any:
    return b.trunc(x, ir.VectorType(ir.IntType(8), x.type.count))


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line ahead of its use. Any address will do: it cannot fault."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> None:
        for_reading, keep_close, data = map(ir.IntType(32), (0, 3, 1))
        line = b.inttoptr(args[0], ir.IntType(8).as_pointer())
        _call(b, "llvm.prefetch.p0", ir.VoidType(), line, for_reading, keep_close, data)

    return types.void(types.int64), emit


@intrinsic
def load_floats(_: Any, address: Any) -> Any:
    """Load 64 floats from `address`."""
    return Lanes(types.int64), lambda context, b, signature, args: _load(b, args[0], _FLOATS)


@intrinsic
def store_floats(_: Any, address: Any, x: Any) -> Any:
    """Store the 64 floats of `x` at `address`."""
    return types.void(types.int64, Lanes), lambda context, b, signature, args: _store(b, *args)


@intrinsic
def load_levels(_: Any, address: Any) -> Any:
    """Load 64 signed 8-bit codes from `address`, as floats."""
    return Lanes(types.int64), lambda context, b, signature, args: b.sitofp(
        _load(b, args[0], _BYTES), _FLOATS
    )


@intrinsic
def load_4_bits(_: Any, address: Any) -> Any:
    """Load 64 signed 4-bit codes from `address`, in the wire's order, as floats."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        half = LANES // 2
        packed = _load(b, args[0], ir.VectorType(ir.IntType(8), half))
        twice = b.zext(_shuffle(b, packed, [*range(half), *range(half)]), _INTS)
        on_top = b.shl(twice, _INTS([28] * half + [24] * half))
        return b.sitofp(b.ashr(on_top, _INTS([28] * LANES)), _FLOATS)

    return Lanes(types.int64), emit


@intrinsic
def store_8_bits(_: Any, address: Any, x: Any) -> Any:
    """Write the low 8 bits of each float."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> None:
        _store(b, args[0], _low_bytes(b, b.bitcast(args[1], _INTS)))

    return types.void(types.int64, Lanes), emit


@intrinsic
def store_4_bits(_: Any, address: Any, x: Any) -> Any:
    """Write the low 4 bits of each float, in the wire's order."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> None:
        half = LANES // 2
        low, high = (
            _shuffle(b, b.bitcast(args[1], _INTS), range(first, first + half)) for first in (0, half)
        )
        packed = b.or_(b.and_(low, low.type([15] * half)), b.shl(high, high.type([4] * half)))
        _store(b, args[0], _low_bytes(b, packed))

    return types.void(types.int64, Lanes), emit


def _binary(second: Any, select: Any) -> Any:
    @intrinsic
    def operation(_: Any, x: Any, y: Any) -> Any:
        return Lanes(Lanes, second), lambda context, b, signature, args: select(
            b, args[0], _broadcast(b, args[1])
        )

    return operation


def _magnitude(b: Any, x: Any) -> Any:
    return _call(b, f"llvm.fabs.v{LANES}f32", _FLOATS, x)


_ZEROS = _FLOATS([0.0] * LANES)
at_most = _binary(types.float32, lambda b, x, limit: b.select(b.fcmp_ordered("<", x, limit), x, limit))
at_least = _binary(types.float32, lambda b, x, limit: b.select(b.fcmp_ordered(">", x, limit), x, limit))
# Zero where the magnitude is above the limit.
zero_above = _binary(
    types.float32, lambda b, x, limit: b.select(b.fcmp_ordered("<=", _magnitude(b, x), limit), x, _ZEROS)
)
lesser = _binary(Lanes, lambda b, x, other: b.select(b.fcmp_ordered("<", x, other), x, other))
with_sign_of = _binary(Lanes, lambda b, x, other: _call(b, f"llvm.copysign.v{LANES}f32", _FLOATS, x, other))
zero_beyond = _binary(
    Lanes, lambda b, x, limit: b.select(b.fcmp_ordered("<=", _magnitude(b, x), limit), x, _ZEROS)
)
# Zero where the other is zero.
zero_with = _binary(Lanes, lambda b, x, other: b.select(b.fcmp_ordered("==", other, _ZEROS), _ZEROS, x))


@intrinsic
def magnitude(_: Any, x: Any) -> Any:
    """Return each lane's magnitude."""
    return Lanes(Lanes), lambda context, b, signature, args: _magnitude(b, args[0])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Return each lane's square root, correctly rounded."""
    return Lanes(Lanes), lambda context, b, signature, args: _call(
        b, f"llvm.sqrt.v{LANES}f32", _FLOATS, args[0]
    )


@intrinsic
def total(_: Any, x: Any) -> Any:
    """Return the sum of all lanes, added in any order."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        name, start = f"llvm.vector.reduce.fadd.v{LANES}f32", ir.FloatType()(-0.0)
        return _call(b, name, ir.FloatType(), start, args[0], fastmath=("reassoc",))

    return types.float32(Lanes), emit


@intrinsic
def peak_key(_: Any, x: Any) -> Any:
    """Return the largest `records.peak_key` of the lanes."""

    def emit(context: Any, b: Any, signature: Any, args: Any) -> Any:
        bits = b.bitcast(args[0], _INTS)
        keys = b.or_(b.shl(bits, _INTS([1] * LANES)), b.lshr(bits, _INTS([31] * LANES)))
        return _call(b, f"llvm.vector.reduce.umax.v{LANES}i32", ir.IntType(32), keys)

    return types.uint32(Lanes), emit
