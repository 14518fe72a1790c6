"""Vector operations on genomes. A genome has one padded row of lattice levels, as small integers, for each control."""

from typing import Any

import numpy as np

from hpcopt.compiler.builder import Builder
from hpcopt.compiler.library import intrinsic
from hpcopt.compiler.values import Value
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import LANES, VECTOR, offset, unrolled
from hpcopt.kernels.reductions import any_bit
from hpcopt.kernels.space import Space
from hpcopt.kernels.vectors import as_floats, load, shuffle, store, where

PIECE_BYTES = 32  # Rows are padded to a whole number of pieces of this size.
PIECE_WORDS = PIECE_BYTES // 8


def _load_piece(genes: Any) -> Any:
    return load(genes, PIECE_WORDS, np.uint64)


def _piece(genes: Any, number: int) -> Any:
    return offset(genes, number * (PIECE_BYTES // genes.dtype.itemsize))


def copy_genome(source: Any, target: Any, pieces: int) -> None:
    keep_loops_rolled()
    store(target, _load_piece(source))
    for number in range(1, pieces):
        store(_piece(target, number), _load_piece(_piece(source, number)))


def make_ramp(row: int, gene: Any) -> np.ndarray:
    """Return a row of zeros and then a row of ones. Read from `row - cut`, they mask the genes from `cut` on."""
    return np.repeat(np.array([0, np.iinfo(gene).max], gene), row)


def _cross_piece(family: Any, number: int, start: Any, stop: Any) -> Any:
    mother, father, daughter, son = family
    hers, his = _load_piece(_piece(mother, number)), _load_piece(_piece(father, number))
    exchanged = (hers ^ his) & (_load_piece(start) ^ _load_piece(stop))
    store(_piece(daughter, number), hers ^ exchanged)
    store(_piece(son, number), his ^ exchanged)
    return exchanged, hers ^ his ^ exchanged


def cross_genomes(family: Any, ramp: Any, starts: Any, stops: Any, pieces: int, owners: Any) -> tuple[bool, bool]:
    """Exchange a stretch of each row between a mother and a father. `family` has those, a daughter and a son.

    Row r is cut at starts[r] and stops[r], in either order, and `ramp` points at a ramp's first one. `owners` has each
    piece's row and its place in it. Returns whether the parents differ in the genes exchanged, and in those kept.
    """
    keep_loops_rolled()
    exchanged, kept = _cross_piece(family, 0, offset(ramp, -starts[0]), offset(ramp, -stops[0]))
    for number in range(1, pieces):
        row, mask = owners[2 * number], offset(ramp, owners[2 * number + 1])
        more = _cross_piece(family, number, offset(mask, -starts[row]), offset(mask, -stops[row]))
        exchanged, kept = exchanged | more[0], kept | more[1]
    return any_bit(exchanged), any_bit(kept)


@intrinsic
def _transposed(builder: Builder, pieces: tuple[Value, ...]) -> tuple[Value, ...]:
    """Turn one piece of each of eight genomes into one vector for each word of a piece."""
    pairs = [shuffle(builder, pieces[k], pieces[k + 1], range(8)) for k in range(0, VECTOR, 2)]
    vectors = []
    for word in (0, 2):
        two_words = [w + 4 * genome for w in (word, word + 1) for genome in range(4)]
        front, back = (shuffle(builder, pairs[k], pairs[k + 1], two_words) for k in (0, 2))
        vectors += [shuffle(builder, front, back, [at + k for k in (0, 1, 2, 3, 8, 9, 10, 11)]) for at in (0, 4)]
    return tuple(vectors)


def interleave(genes: Any, starts: Any, used: int, pieces: int, words: Any) -> None:
    """Lay the genomes at genes[starts[lane]] side by side: word w of each goes to words[w * LANES + lane]."""
    keep_loops_rolled()
    for number in range(pieces):
        for lane in range(0, used, VECTOR):
            pieces_of = (_load_piece(offset(_piece(genes, number), starts[lane + one])) for one in range(VECTOR))
            vectors = _transposed(tuple(pieces_of))
            for word in unrolled(PIECE_WORDS):
                store(offset(words, (number * PIECE_WORDS + word) * LANES + lane), vectors[word])


def decode(space: Space, genes: Any, words: Any, places: Any, x: Any) -> None:
    """Turn interleaved genomes into the candidates of all lanes, as `space.level` does. Entry e is gene places[e]."""
    keep_loops_rolled()
    bits = 8 * genes.dtype.itemsize
    for entry in range(space.width * space.steps):
        bit, high = places[entry] * bits, space.high[entry]
        codes = load(offset(words, (bit >> 6) * LANES), LANES) >> (bit & 63) & (1 << bits) - 1
        values = space.low[entry] + as_floats(codes) * space.spacing[entry]
        store(offset(x, entry * LANES), where(values < high, values, high))
