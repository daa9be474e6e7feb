"""Sets of any size as arrays of 64-bit words, for compiled code.

Words are signed because numba turns a mix of signed and unsigned integers into a float.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model
from numpy.typing import NDArray

from bpop.inference.jit import inlined, intrinsic

Bits = NDArray[np.int64]
Floats = NDArray[np.float64]
WORD = 64


def words_for(size: int) -> int:
    """At least one, because compiled code reads the first word of a set without asking."""
    return max(-(-size // WORD), 1)


def pack(flags: NDArray[np.bool_]) -> Bits:
    """Each row of `flags` as a set."""
    rows, size = flags.shape
    packed = np.zeros((rows, words_for(size) * 8), dtype=np.uint8)
    packed[:, : -(-size // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.int64)


def unpack(sets: Bits, size: int) -> NDArray[np.bool_]:
    """The inverse of `pack`, over the last axis."""
    octets = np.ascontiguousarray(sets).view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=size, bitorder="little").view(np.bool_)


@intrinsic
def popcount(typer: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


@intrinsic
def less_than(typer: Any, values: Any, start: Any, bound: Any) -> Any:
    """A word whose bit i says `values[start + i] < bound`, from one vector comparison."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), WORD)
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        pointer = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        first = builder.insert_element(vector(ir.Undefined), args[2], ir.IntType(32)(0))
        bounds = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WORD)(None))
        flags = builder.fcmp_ordered("<", builder.load(pointer, align=8), bounds)
        return builder.bitcast(flags, ir.IntType(WORD))

    return types.int64(values, types.int64, types.float64), emit


@inlined
def flip(items: Bits, item: int) -> None:
    items[item >> 6] ^= 1 << (item & 63)


@inlined
def common(first: Bits, second: Bits) -> int:
    """The size of the intersection."""
    size = popcount(first[0] & second[0])
    for word in range(1, len(first)):
        size += popcount(first[word] & second[word])
    return size


@inlined
def is_empty(items: Bits) -> bool:
    return common(items, items) == 0


@inlined
def copy(source: Any, target: Any) -> None:
    """`target[:] = source`, which numba cannot compile without an allocator."""
    for index in range(len(source)):
        target[index] = source[index]


# `for item in members(items)` visits a set, or a single word, in rising order. A compiled generator
# would need an allocator; this iterator lives in registers.


class _Members(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("members", types.int64)


@register_model(_Members)
class _MembersModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        cursor = types.EphemeralPointer(types.int64)
        fields = {"words": types.CPointer(types.int64), "last": types.int64}
        super().__init__(manager, kind, [*fields.items(), ("word", cursor), ("rest", cursor)])


@intrinsic
def members(typer: Any, items: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state, first = context.make_helper(builder, signature.return_type), args[0]
        word = ir.IntType(WORD)
        if isinstance(items, types.Array):
            array = context.make_array(items)(context, builder, args[0])
            state.words, state.last = array.data, builder.sub(array.nitems, word(1))
            first = builder.load(array.data)
        state.word = cgutils.alloca_once_value(builder, word(0))
        state.rest = cgutils.alloca_once_value(builder, first)
        return state._getvalue()

    return _Members()(items), emit


@lower_builtin("iternext", _Members)
@iternext_impl(RefType.UNTRACKED)
def _next_member(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    state = context.make_helper(builder, signature.args[0], args[0])
    word = ir.IntType(WORD)
    look, step, done = (builder.append_basic_block(name) for name in ("look", "step", "done"))
    builder.branch(look)

    builder.position_at_end(look)  # while the word is used up and another follows, step to it
    index, rest = builder.load(state.word), builder.load(state.rest)
    used_up = builder.icmp_signed("==", rest, word(0))
    builder.cbranch(builder.and_(used_up, builder.icmp_signed("<", index, state.last)), step, done)

    builder.position_at_end(step)
    following = builder.add(index, word(1))
    builder.store(following, state.word)
    builder.store(builder.load(builder.gep(state.words, [following])), state.rest)
    builder.branch(look)

    builder.position_at_end(done)
    result.set_valid(builder.not_(used_up))
    lowest = builder.cttz(rest, cgutils.false_bit)
    result.yield_(builder.add(builder.mul(index, word(WORD)), lowest))
    builder.store(builder.and_(rest, builder.sub(rest, word(1))), state.rest)
