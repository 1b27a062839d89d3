"""Single machine operations that Numba does not offer: raw pointers, bit casts and fp16."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
if _TRIPLE.startswith("x86") and "+f16c" not in _FEATURES:
    # LLVM would call a library that Numba does not link, and abort the process.
    raise ImportError("Numba is compiling for a CPU without the F16C instructions")


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def pointer(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), emit

    return pointer


def _operation(signature: Any, emit: Any) -> Any:
    @intrinsic
    def unary(_: Any, x: Any) -> Any:
        return signature, lambda context, builder, _, args: emit(builder, *args)

    @intrinsic
    def binary(_: Any, x: Any, y: Any) -> Any:
        return signature, lambda context, builder, _, args: emit(builder, *args)

    return unary if len(signature.args) == 1 else binary


bytes_at, halves_at, floats_at = map(_pointer_to, (types.uint8, types.uint16, types.float32))

_F32, _U32, _I32, _U16 = types.float32, types.uint32, types.int32, types.uint16
_FLOAT, _HALF, _INT, _SHORT = ir.FloatType(), ir.HalfType(), ir.IntType(32), ir.IntType(16)

bits_of = _operation(_U32(_F32), lambda b, x: b.bitcast(x, _INT))
float_of = _operation(_F32(_U32), lambda b, x: b.bitcast(x, _FLOAT))
from_fp16 = _operation(_F32(_U16), lambda b, x: b.fpext(b.bitcast(x, _HALF), _FLOAT))
to_fp16 = _operation(_U16(_F32), lambda b, x: b.bitcast(b.fptrunc(x, _HALF), _SHORT))
# Only sums may be reordered, which lets them vectorize. All else keeps the reference's rounding.
add_unordered = _operation(_F32(_F32, _F32), lambda b, x, y: b.fadd(x, y, flags=("reassoc",)))
# Numba widens integer arithmetic to 64 bits, which would halve the values in a vector.
shift_left = _operation(_U32(_U32, _U32), lambda b, x, y: b.shl(x, y))
shift_right = _operation(_U32(_U32, _U32), lambda b, x, y: b.lshr(x, y))
shift_right_signed = _operation(_I32(_U32, _U32), lambda b, x, y: b.ashr(x, y))
# These are one instruction each; Python's min and max also order NaN, which never gets this far.
lesser = _operation(_F32(_F32, _F32), lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
greater = _operation(_F32(_F32, _F32), lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
