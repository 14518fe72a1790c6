"""Vector operations on genomes: rows of small whole numbers, one padded row of lattice levels per control."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import LANES, VECTOR, offset
from hpcopt.kernels.reductions import any_bit
from hpcopt.kernels.space import Space
from hpcopt.kernels.vectors import as_floats, load_lanes, loader, shuffle, store, where

PIECE_BYTES = 32  # rows are padded to a whole number of pieces
PIECE_WORDS = PIECE_BYTES // 8
_load_piece = loader(PIECE_WORDS, types.uint64)


@intrinsic
def _gene_bits(_: Any, genes: Any) -> Any:
    """As a compile-time constant."""
    return types.intp(genes), lambda *_: ir.IntType(64)(genes.dtype.bitwidth)


@inlined
def _piece(genes: Any, number: int) -> Any:
    return offset(genes, number * (8 * PIECE_BYTES // _gene_bits(genes)))


@inlined
def copy_genome(source: Any, target: Any, pieces: int) -> None:
    keep_loops_rolled()
    store(target, _load_piece(source))
    for number in range(1, pieces):
        store(_piece(target, number), _load_piece(_piece(source, number)))


def make_ramp(row: int, gene: Any) -> np.ndarray:
    """A row of zeros, then a row of ones. Read from `row - cut`, it is a mask of the genes from `cut` on."""
    return np.repeat(np.array([0, np.iinfo(gene).max], gene), row)


@inlined
def _cross_piece(mother: Any, father: Any, daughter: Any, son: Any, number: int, start: Any, stop: Any) -> Any:
    hers, his = _load_piece(_piece(mother, number)), _load_piece(_piece(father, number))
    exchanged = (hers ^ his) & (_load_piece(start) ^ _load_piece(stop))
    store(_piece(daughter, number), hers ^ exchanged)
    store(_piece(son, number), his ^ exchanged)
    return exchanged, hers ^ his ^ exchanged


@inlined
def cross_genomes(family: Any, ramp: Any, starts: Any, stops: Any, pieces: int, owners: Any) -> tuple[bool, bool]:
    """Of mother, father, daughter and son, make the last two: the first two, with a stretch of each row exchanged.

    Row r is cut at starts[r] and stops[r], in either order, and `ramp` points at a ramp's first one. `owners` has each
    piece's row and its place in it. Returns whether the parents differ in the genes exchanged, and in those kept.
    """
    keep_loops_rolled()
    exchanged, kept = _cross_piece(*family, 0, offset(ramp, -starts[0]), offset(ramp, -stops[0]))
    for number in range(1, pieces):
        row, mask = owners[2 * number], offset(ramp, owners[2 * number + 1])
        more = _cross_piece(*family, number, offset(mask, -starts[row]), offset(mask, -stops[row]))
        exchanged, kept = exchanged | more[0], kept | more[1]
    return any_bit(exchanged), any_bit(kept)


@intrinsic
def _transpose(_: Any, genes: Any, starts: Any, words: Any) -> Any:
    """`spread` for one piece of eight genomes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        piece = ir.VectorType(ir.IntType(64), PIECE_WORDS).as_pointer()
        places = (builder.load(cgutils.gep_inbounds(builder, args[1], genome)) for genome in range(VECTOR))
        pieces = [builder.load(builder.bitcast(builder.gep(args[0], [place]), piece), align=1) for place in places]
        pairs = [shuffle(builder, pieces[k], pieces[k + 1], list(range(8))) for k in range(0, VECTOR, 2)]
        vectors = []
        for word in (0, 2):
            two_words = [w + 4 * genome for w in (word, word + 1) for genome in range(4)]
            front, back = (shuffle(builder, pairs[k], pairs[k + 1], two_words) for k in (0, 2))
            vectors += [shuffle(builder, front, back, [at + k for k in (0, 1, 2, 3, 8, 9, 10, 11)]) for at in (0, 4)]
        for word, vector in enumerate(vectors):
            row = cgutils.gep_inbounds(builder, args[2], word * LANES)
            builder.store(vector, builder.bitcast(row, vector.type.as_pointer()), align=8)

    return types.none(genes, starts, words), emit


@inlined
def spread(genes: Any, starts: Any, used: int, pieces: int, words: Any) -> None:
    """Lay the genomes at genes[starts[lane]] side by side: word w of each goes to words[w * LANES + lane]."""
    keep_loops_rolled()
    for number in range(pieces):
        for lane in range(0, used, VECTOR):
            _transpose(_piece(genes, number), offset(starts, lane), offset(words, number * PIECE_WORDS * LANES + lane))


@inlined
def decode(space: Space, genes: Any, words: Any, places: Any, x: Any) -> None:
    """Turn spread genomes into the candidates of all lanes, as `space.level` does. Entry e is gene places[e]."""
    keep_loops_rolled()
    bits = _gene_bits(genes)
    for entry in range(space.width * space.steps):
        bit, high = places[entry] * bits, space.high[entry]
        codes = load_lanes(offset(words, (bit >> 6) * LANES)) >> (bit & 63) & (1 << bits) - 1
        values = space.low[entry] + as_floats(codes) * space.spacing[entry]
        store(offset(x, entry * LANES), where(values < high, values, high))
