"""Vector operations on genomes: rows of small whole numbers, one padded row of lattice levels per control.

These are written as explicit LLVM vectors, since they are too short for the vectoriser's loops to pay off. LLVM
splits them to fit any CPU.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.memory import LANES

PIECE_BYTES = 32  # rows are padded to a whole number of pieces
TILE = 8


def _vector_at(builder: Any, pointer: Any, count: int) -> Any:
    return builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, count).as_pointer())


def _load(builder: Any, pointer: Any, count: int) -> Any:
    return builder.load(_vector_at(builder, pointer, count), align=1)


def _store(builder: Any, vector: Any, pointer: Any) -> None:
    builder.store(vector, _vector_at(builder, pointer, vector.type.count), align=1)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _broadcast(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * count)


def _piece(pointer: Any) -> int:
    return int(PIECE_BYTES * 8 // pointer.dtype.bitwidth)


@intrinsic
def piece_length(_: Any, genome: Any) -> Any:
    """Genes per piece, as a compile-time constant."""
    return types.intp(genome), lambda context, *_: context.get_constant(types.intp, _piece(genome))


@intrinsic
def copy_piece(_: Any, source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _store(builder, _load(builder, args[0], _piece(source)), args[1])

    return types.none(source, target), emit


@intrinsic
def cross_piece(_: Any, mother: Any, father: Any, daughter: Any, son: Any, start: Any, stop: Any) -> Any:
    """Copy mother to daughter and father to son, with genes `start` to `stop` (both within the piece) exchanged.

    Returns two bit masks of where the parents differ: in the genes exchanged, and in those kept.
    """
    count, result = _piece(mother), types.UniTuple(types.int64, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        hers, his = _load(builder, args[0], count), _load(builder, args[1], count)
        places = ir.Constant(hers.type, list(range(count)))
        low, high = (_broadcast(builder, builder.trunc(end, hers.type.element), count) for end in args[4:])
        exchanged = builder.and_(builder.icmp_signed(">=", places, low), builder.icmp_signed("<", places, high))
        _store(builder, builder.select(exchanged, his, hers), args[2])
        _store(builder, builder.select(exchanged, hers, his), args[3])
        differ, inside = (
            builder.zext(builder.bitcast(mask, ir.IntType(count)), ir.IntType(64))
            for mask in (builder.icmp_unsigned("!=", hers, his), exchanged)
        )
        masks = [builder.and_(differ, inside), builder.and_(differ, builder.not_(inside))]
        return context.make_tuple(builder, result, masks)

    return result(mother, father, daughter, son, types.int64, types.int64), emit


@intrinsic
def spread_tile(_: Any, genes: Any, starts: Any, x: Any, low: Any, spacing: Any, high: Any, width: Any) -> Any:
    """Decode TILE steps of one control of TILE genomes into as many lanes of `x`; `space.level` for 64 at once.

    Genome g has these steps at genes[starts[g]]. In `low`, `spacing` and `high`, steps lie `width` apart.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        genes, starts, x, *bounds, width = args
        places = [builder.load(cgutils.gep_inbounds(builder, starts, genome)) for genome in range(TILE)]
        parts = [_load(builder, builder.gep(genes, [place]), TILE) for place in places]
        while len(parts) > 2:
            joined = list(range(2 * parts[0].type.count))
            parts = [_shuffle(builder, a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        for step in range(TILE):
            codes = _shuffle(builder, parts[0], parts[1], list(range(step, TILE * TILE, TILE)))
            codes = builder.zext(codes, ir.VectorType(ir.IntType(32), TILE))
            codes = builder.sitofp(codes, ir.VectorType(ir.DoubleType(), TILE))
            entry = builder.mul(width, width.type(step))
            low, spacing, high = (_broadcast(builder, builder.load(builder.gep(b, [entry])), TILE) for b in bounds)
            values = builder.fadd(low, builder.fmul(codes, spacing))
            values = builder.select(builder.fcmp_ordered("<", values, high), values, high)
            _store(builder, values, builder.gep(x, [builder.mul(entry, entry.type(LANES))]))

    return types.none(genes, starts, x, low, spacing, high, types.intp), emit
