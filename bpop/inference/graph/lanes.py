"""The times of 64 runs as one SIMD value, for compiled code.

LLVM vectorises a plain loop over runs too, but with a few dozen runs it spends most of its time in
the loop's prologue and remainder. Arrays of times are padded to a multiple of `LANES`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from bpop.inference.bits import WORD
from bpop.inference.jit import intrinsic

LANES = WORD

_VECTOR = ir.VectorType(ir.IntType(16), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@intrinsic
def zeros(typer: Any) -> Any:
    return _Lanes()(), lambda context, builder, signature, args: _VECTOR(None)


@intrinsic
def load(typer: Any, times: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=2)

    return _Lanes()(times, types.int64), emit


@intrinsic
def store(typer: Any, times: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=2)

    return types.none(times, types.int64, lanes), emit


@intrinsic
def later(typer: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed(">", *args), *args)

    return first(first, second), emit


@intrinsic
def earlier(typer: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *args), *args)

    return first(first, second), emit


@intrinsic
def unequal(typer: Any, first: Any, second: Any) -> Any:
    """A word whose bit i says that lane i differs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(builder.icmp_signed("!=", *args), ir.IntType(WORD))

    return types.int64(first, second), emit


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())
