"""Where a stream keeps each row, and the portable loops over that layout. It is a stored format.

A keyed permutation gives row i a position. A level holds the positions under its cutoff, so levels
are nested samples. The state's rows are, in order: a sparse Cauchy sketch; for each level,
`REPETITIONS` CountSketches of `buckets` rows; and the first `exact` positions, one to a row.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import generator

REPETITIONS = 5
ROUNDS = 3


class Layout(NamedTuple):
    low_bits: int
    high_count: int
    """Positions run up to high_count << low_bits, a little over n."""
    rough: int
    buckets: int
    exact: int
    cutoffs: tuple[int, ...]
    keys: tuple[int, ...]
    """2 `ROUNDS` for the permutation, one for the Cauchy sketch, then one for each CountSketch."""

    @staticmethod
    def of(n: int, columns: int, size: int, seed: int) -> "Layout":
        """The layout in at most `size` rows. If that is n or more, it is the table itself."""
        if size >= n:
            return Layout(0, n, 0, 0, n, (), ())
        low_bits = n.bit_length() // 2
        high_count = -(-n >> low_bits)
        positions, exact, rough = high_count << low_bits, size // 2, min(size // 8, 64 * columns)
        levels = 1
        while exact << (3 * levels) < positions:
            levels += 1
        # Equal whole-number steps in 1 / rate: integers alone, so every machine agrees.
        step = next(s for s in range(16, 65) if exact * s**levels >= positions * 8**levels)
        cutoffs = tuple(max(exact, positions * 8**i // step**i) for i in range(levels))
        # Every row goes into the first level's tables, so they should stay in cache.
        room = (size - exact - rough) // (REPETITIONS * levels)
        buckets = min(room, max(size // 64, 64 * columns))
        exact = min(size - rough - REPETITIONS * levels * buckets, cutoffs[-1])
        count = 2 * ROUNDS + 1 + REPETITIONS * levels
        keys = tuple(generator.root(seed, stream) for stream in range(count))
        return Layout(low_bits, high_count, rough, buckets, exact, cutoffs, keys)

    @property
    def positions(self) -> int:
        return self.high_count << self.low_bits

    @property
    def exact_start(self) -> int:
        return self.rough + len(self.cutoffs) * REPETITIONS * self.buckets

    def table(self, level: int, repetition: int) -> tuple[int, int]:
        """A CountSketch's first row and key."""
        index = level * REPETITIONS + repetition
        return self.rough + index * self.buckets, self.keys[2 * ROUNDS + 1 + index]

    def position(self, index: Tensor) -> Tensor:
        """A Feistel network on the high and low parts of the index."""
        if not self.keys:
            return index
        mask = (1 << self.low_bits) - 1
        high, low = index >> self.low_bits, index & mask
        for first, second in (self.keys[i : i + 2] for i in range(0, 2 * ROUNDS, 2)):
            low = low ^ (generator.child(first, high) & mask)
            step = generator.below(generator.child(second, low), self.high_count)
            high = (high + step) % self.high_count
        return (high << self.low_bits) | low

    def bucket(self, level: int, repetition: int, position: Tensor) -> tuple[Tensor, Tensor]:
        """The state's row, and the hash whose top bit is the sign."""
        start, key = self.table(level, repetition)
        bits = generator.child(key, position)
        return start + generator.below(bits, self.buckets), bits

    def placements(self, index: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each (state row, factor) that rows `index` are added with. Absent rows get 0."""
        position, dtype = self.position(index), torch.float64
        row = self.exact_start + position.clamp_max(self.exact - 1)
        yield row, (position < self.exact).to(dtype)
        if self.keys:
            # A sign over a uniform variable has the tails of a Cauchy one, which is enough.
            bits = generator.child(self.keys[2 * ROUNDS], position)
            factor = generator.sign(bits, dtype) / generator.uniform(bits >> 32, dtype)
            yield generator.below(bits, self.rough), factor
        for level, cutoff in enumerate(self.cutoffs):
            for repetition in range(REPETITIONS):
                rows, bits = self.bucket(level, repetition, position)
                yield rows, generator.sign(bits, dtype) * (position < cutoff)

    def candidates(self, level: int, heavy: Tensor) -> Tensor:
        """The level's positions whose buckets are all `heavy`, a flag for each row of the state."""
        found, step = [], 2**18 if heavy.is_cpu else 2**24
        for start in range(0, self.cutoffs[level], step):
            stop = min(start + step, self.cutoffs[level])
            position = torch.arange(start, stop, device=heavy.device)
            for repetition in range(REPETITIONS):
                position = position[heavy[self.bucket(level, repetition, position)[0]]]
            found.append(position)
        return torch.cat(found)


def least_size(n: int, columns: int) -> int:
    """The smallest state that leaves each part of the layout a few rows a column."""
    return min(n, max(32 * columns, 128 * math.ceil(math.log(max(n, 2), 8))))
