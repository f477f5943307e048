"""How a grid is cut into blocks that fit in the cache, and go to different threads and ranks.

The cuts depend on the grid and the precision alone. All work is done block by block, and all sums
in the blocks' order, so the number of threads or ranks never changes a result's last bit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nchlib.parallel.ranks import Ranks

BLOCK_BYTES = 2**19
WHOLE_BYTES = 2**20  # a field up to this size is one block
LANES = 8  # lines that the FFT handles at once
SLAB_NODES = 2**16


class Ranges(Sequence[slice]):
    """Of equal length but for the last. They are not listed, as an absurd grid has billions."""

    def __init__(self, starts: range, end: int) -> None:
        self._starts, self._end = starts, end

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(found := self._starts[index], range):
            return Ranges(found, self._end)
        return slice(found, min(found + self._starts.step, self._end))


class Partition(NamedTuple):
    rows: Sequence[slice]  # of x
    columns: Sequence[slice]  # of the modes along y and z, taken as one flat axis

    @property
    def most_ranks(self) -> int:
        return min(len(self.rows), len(self.columns))


def ranges(length: int, stride: int) -> Sequence[slice]:
    return Ranges(range(0, length, stride), length)


def slabs(shape: tuple[int, ...]) -> Sequence[slice]:
    """Ranges of x, small enough that temporary arrays stay in the cache."""
    return ranges(shape[0], max(1, SLAB_NODES // math.prod(shape[1:])))


def cut(shape: tuple[int, ...], columns: int, itemsize: int, mode_itemsize: int) -> Partition:
    """A line is cut as a grid of one row."""
    length, size = shape[0] if len(shape) > 1 else 1, math.prod(shape) * itemsize
    height, width = length, columns
    if size > WHOLE_BYTES:
        height = max(1, BLOCK_BYTES * length // size)
        height = height if len(shape) == 3 else LANES * math.ceil(height / LANES)
        # An odd multiple, since rows a power of two apart fall into few sets of the cache.
        width = LANES * (BLOCK_BYTES // (length * mode_itemsize * LANES) | 1)
    return Partition(ranges(length, height), ranges(columns, width))


# MERGED
# One rank's share of a grid: whole blocks of rows, and of the modes whole blocks of columns.
#
# A field is held as the share's rows alone. One process on its own has them all.

Array = NDArray[Any]
Result = TypeVar("Result")


def distributed(count: int, ranks: int) -> list[slice]:
    """So many things, in runs that are as even as can be."""
    return [slice(count * rank // ranks, count * (rank + 1) // ranks) for rank in range(ranks)]


def _span(blocks: Sequence[slice]) -> slice:
    return slice(blocks[0].start, blocks[-1].stop)


def _shifted(block: slice, by: int) -> slice:
    return slice(block.start + by, block.stop + by)


class LocalPart:
    def __init__(self, shape: tuple[int, ...], partition: Partition, ranks: Ranks) -> None:
        self.ranks, self._whole = ranks, shape
        rows = partition.rows if len(shape) > 1 else [slice(0, shape[0])]
        self._blocks_of = [rows[run] for run in distributed(len(rows), ranks.size)]
        self.rows_of = [_span(blocks) for blocks in self._blocks_of]
        self.rows = self.rows_of[ranks.rank]
        self.shape = (self.rows.stop - self.rows.start, *shape[1:])
        self.blocks = [_shifted(block, -self.rows.start) for block in self._blocks_of[ranks.rank]]
        self.is_one_block = len(rows) == 1
        self.column_blocks_of = distributed(len(partition.columns), ranks.size)
        self.column_blocks = partition.columns[self.column_blocks_of[ranks.rank]]
        self.columns = _span(self.column_blocks)

    def pieces(self) -> list[slice]:
        """The blocks, cut further so that temporary arrays stay small."""
        return [
            _shifted(slab, block.start)
            for block in self.blocks
            for slab in slabs((block.stop - block.start, *self.shape[1:]))
        ]

    def gathered(self, own: list[Result]) -> list[Result]:
        """With those of the other ranks, in the order of their blocks."""
        return (
            own if self.ranks.size == 1 else [x for part in self.ranks.allgather(own) for x in part]
        )

    def sum(self, of_block: Callable[[slice], Any]) -> float:
        return sum(self.gathered([float(of_block(block)) for block in self.blocks]))

    def stream(self, held: Array) -> Iterator[tuple[slice, Array]]:
        """To the leader, all ranks' rows of an array, a few at a time; to the others, nothing."""
        ranks = self.ranks
        if ranks.is_root:
            yield from ((slab, held[slab]) for slab in slabs(held.shape))
        for owner, block in self._foreign_blocks():
            if ranks.is_root:
                values = np.empty((block.stop - block.start, *held.shape[1:]), held.dtype)
                ranks.exchange({}, {owner: values})
                yield block, values
            elif ranks.rank == owner:
                ranks.exchange(
                    {0: np.ascontiguousarray(held[_shifted(block, -self.rows.start)])}, {}
                )
            else:
                ranks.exchange({}, {})

    def fill(self, held: Array, read: Callable[[slice], Array]) -> Array:
        """The inverse of `stream`: the leader reads the rows of all, in their order."""
        ranks = self.ranks
        for slab in slabs(held.shape) if ranks.is_root else ():
            held[slab] = read(slab)
        for owner, block in self._foreign_blocks():
            sent = {owner: np.ascontiguousarray(read(block), held.dtype)} if ranks.is_root else {}
            own = {0: held[_shifted(block, -self.rows.start)]} if ranks.rank == owner else {}
            ranks.exchange(sent, own)
        return held

    def _foreign_blocks(self) -> list[tuple[int, slice]]:
        return [(rank, b) for rank, own in enumerate(self._blocks_of) if rank for b in own]

    def by_blocks(self, function: Callable[..., Array], *fields: Array) -> Array:
        """For work along y and z, which gives a field of this grid."""
        if self.is_one_block:
            return function(*fields)
        result = np.empty(self.shape)
        for block in self.blocks:
            result[block] = function(*[np.ascontiguousarray(field[block]) for field in fields])
        return result

    def along_x(self, function: Callable[..., Array], *fields: Array, onto: "LocalPart") -> Array:
        """For work on whole lines along x, which may turn them into those of another grid."""
        if self.is_one_block:
            return function(*fields)
        ranks, lines = self.ranks, math.prod(self.shape[1:])
        count = sum(map(len, self._blocks_of))
        bundles = ranges(lines, max(1, lines // count))
        bundles_of = [bundles[run] for run in distributed(len(bundles), ranks.size)]
        spans = [_span(each) for each in bundles_of]
        own, others = spans[ranks.rank], [r for r in range(ranks.size) if r != ranks.rank]

        def whole_lines(field: Array) -> Array:
            flat = np.ascontiguousarray(field, float).reshape(len(field), lines)
            if not others:
                return flat
            found = np.empty((self._whole[0], own.stop - own.start))
            found[self.rows] = flat[:, own]
            sent = {rank: flat[:, spans[rank]] for rank in others}
            ranks.exchange(sent, {rank: found[self.rows_of[rank]] for rank in others})
            return found

        inputs = [whole_lines(field) for field in fields]
        made = np.empty((onto._whole[0], own.stop - own.start))
        for bundle in (_shifted(each, -own.start) for each in bundles_of[ranks.rank]):
            made[:, bundle] = function(*[each[:, bundle].copy() for each in inputs])
        del inputs
        result = made
        if others:
            result = np.empty((onto.shape[0], lines))
            result[:, own] = made[onto.rows]
            sent = {rank: made[onto.rows_of[rank]] for rank in others}
            ranks.exchange(sent, {rank: result[:, spans[rank]] for rank in others})
        return result.reshape(onto.shape[0], *self.shape[1:])
