"""Vector operations on genomes: rows of small whole numbers, one padded row of lattice levels per control.

These are written as explicit LLVM vectors, since they are too short for the vectoriser's loops to pay off. LLVM
splits them to fit any CPU.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.hints import hint_loop
from hpcopt.kernels.memory import LANES

PIECE_BYTES = 32  # rows are padded to a whole number of pieces
TILE = 8  # genomes decoded at once
_WORD = ir.IntType(64)
_PIECE = ir.VectorType(_WORD, PIECE_BYTES // 8)


def _at(builder: Any, pointer: Any, byte: Any, kind: Any) -> Any:
    start = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(start, [byte]), kind.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), TILE), None))


@contextlib.contextmanager
def _pieces(builder: Any, size: Any) -> Iterator[Any]:
    """A loop over the first byte of each piece. There is at least one, and mostly too few to be worth unrolling."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    byte = builder.phi(_WORD)
    yield byte
    following = builder.add(byte, _WORD(PIECE_BYTES))
    byte.add_incoming(_WORD(0), before)
    byte.add_incoming(following, builder.block)
    hint_loop(builder.cbranch(builder.icmp_signed("<", following, size), body, after))
    builder.position_at_end(after)


def _bytes(builder: Any, genes: Any, kind: Any) -> Any:
    return builder.mul(genes, _WORD(kind.dtype.bitwidth // 8))


@intrinsic
def copy_genome(_: Any, source: Any, target: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with _pieces(builder, _bytes(builder, args[2], source)) as byte:
            piece = builder.load(_at(builder, args[0], byte, _PIECE), align=1)
            builder.store(piece, _at(builder, args[1], byte, _PIECE), align=1)

    return types.none(source, target, types.intp), emit


def make_ramp(row: int, gene: Any) -> np.ndarray:
    """A row of zeros, then a row of ones. Read from `row - cut`, it is a mask of the genes from `cut` on."""
    return np.repeat(np.array([0, np.iinfo(gene).max], gene), row)


@intrinsic
def cross_genomes(_: Any, mother: Any, father: Any, children: Any, ramp: Any, cuts: Any, rows: Any, row: Any) -> Any:
    """Write two children in turn: their parents, with genes cuts[2 r] to cuts[2 r + 1] of each row r exchanged.

    Returns whether the parents differ in the genes exchanged, and whether in those kept.
    """
    result = types.UniTuple(types.boolean, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        hers, his, daughter, steps, ends, rows, row = args
        son = builder.gep(daughter, [builder.mul(rows, row)])
        seen = [cgutils.alloca_once_value(builder, ir.Constant(_PIECE, None)) for _ in result]
        with cgutils.for_range(builder, rows) as loop:
            first, pair = builder.mul(loop.index, row), builder.gep(ends, [builder.add(loop.index, loop.index)])
            sources = [builder.gep(genome, [first]) for genome in (hers, his)]
            sources += [
                builder.gep(steps, [builder.sub(row, builder.load(builder.gep(pair, [_WORD(end)])))]) for end in (0, 1)
            ]
            with _pieces(builder, _bytes(builder, row, mother)) as byte:
                a, b, started, stopped = (builder.load(_at(builder, at, byte, _PIECE), align=1) for at in sources)
                differences = builder.xor(a, b)
                exchanged = builder.and_(differences, builder.xor(started, stopped))
                for parent, child in ((a, daughter), (b, son)):
                    builder.store(
                        builder.xor(parent, exchanged), _at(builder, builder.gep(child, [first]), byte, _PIECE), align=1
                    )
                for slot, found in zip(seen, (exchanged, builder.xor(differences, exchanged)), strict=True):
                    builder.store(builder.or_(builder.load(slot), found), slot)
        whole = ir.IntType(8 * PIECE_BYTES)
        flags = [builder.icmp_unsigned("!=", builder.bitcast(builder.load(slot), whole), whole(0)) for slot in seen]
        return context.make_tuple(builder, result, flags)

    return result(mother, father, children, ramp, cuts, types.intp, types.intp), emit


@intrinsic
def genes_per_piece(_: Any, genes: Any) -> Any:
    """As a compile-time constant."""
    return types.intp(genes), lambda *_: _WORD(8 * PIECE_BYTES // genes.dtype.bitwidth)


def _transposed(builder: Any, pieces: list[Any]) -> list[Any]:
    """From a piece of four words for each of eight genomes, four vectors with one word of each."""

    def pick(first: Any, second: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))

    pairs = [pick(pieces[genome], pieces[genome + 1], list(range(8))) for genome in range(0, TILE, 2)]
    vectors = []
    for word in (0, 2):
        two_words = [w + 4 * genome for w in (word, word + 1) for genome in range(4)]
        front, back = pick(pairs[0], pairs[1], two_words), pick(pairs[2], pairs[3], two_words)
        vectors += [pick(front, back, [0, 1, 2, 3, 8, 9, 10, 11]), pick(front, back, [4, 5, 6, 7, 12, 13, 14, 15])]
    return vectors


@intrinsic
def spread_pieces(_: Any, genes: Any, starts: Any, bounds: Any, x: Any, width: Any, count: Any) -> Any:
    """Decode a piece of each of TILE genomes into as many lanes of `x`, as `space.level` does.

    Genome g has its piece at genes[starts[g]]. Its genes are successive steps of one of `width` controls, and `bounds`
    has low, spacing and high for each in turn. Words after the one with gene number `count` are left out.
    """
    bits, floats = genes.dtype.bitwidth, ir.VectorType(ir.DoubleType(), TILE)
    per_word = _WORD.width // bits

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        genes, starts, bounds, x, width, count = args
        places = [builder.load(cgutils.gep_inbounds(builder, starts, genome)) for genome in range(TILE)]
        pieces = [
            builder.load(_at(builder, builder.gep(genes, [place]), _WORD(0), _PIECE), align=1) for place in places
        ]
        stride, done = builder.mul(width, _WORD(LANES)), builder.append_basic_block()
        for word, words in enumerate(_transposed(builder, pieces)):
            with builder.if_then(builder.icmp_signed("<=", count, _WORD(word * per_word))):
                builder.branch(done)
            for gene in range(per_word):
                codes = builder.and_(builder.lshr(words, words.type(gene * bits)), words.type(2**bits - 1))
                # As the low bits of 2**52, since only AVX-512 can convert 64-bit integers.
                codes = builder.bitcast(builder.or_(codes, words.type(0x4330000000000000)), floats)
                at = [cgutils.gep_inbounds(builder, bounds, 3 * (word * per_word + gene) + k) for k in range(3)]
                low, spacing, high = (_broadcast(builder, builder.load(bound)) for bound in at)
                values = builder.fadd(low, builder.fmul(builder.fsub(codes, floats(2.0**52)), spacing))
                values = builder.select(builder.fcmp_ordered("<", values, high), values, high)
                builder.store(values, builder.bitcast(x, floats.as_pointer()), align=8)
                x = builder.gep(x, [stride])
        builder.branch(done)
        builder.position_at_end(done)

    return types.none(genes, starts, bounds, x, types.intp, types.intp), emit
