"""The partition of a grid into blocks, and the part of them that each rank holds.

A row is all the nodes at one x. A column is the line of modes along x that belongs to one mode of y
and z. Fields are cut into blocks of rows, and their modes into blocks of columns, each small enough
for the cache. Threads and ranks are given whole blocks. A rank stores only its own rows of a field,
and a single process stores them all.

The blocks depend only on the grid and the precision. All work is done block by block, and sums are
added in the order of the blocks. So the number of threads or ranks never changes a result, not even
in its last bit.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from nchlib.parallel.ranks import Ranks

Array = NDArray[Any]
Result = TypeVar("Result")
BLOCK_BYTES = 2**19  # the size that a block should have
WHOLE_BYTES = 2**20  # a field up to this size is one block
LANES = 8  # the number of lines that the FFT library transforms at once
SLAB_NODES = 2**16  # the size that a slab should have; see `slabs`


class Ranges(Sequence[slice]):
    """Consecutive slices, all of one length except perhaps the last.

    They are made on demand. A grid that is far too large has billions of them, and its costs must
    still be estimated before it is refused.
    """

    def __init__(self, starts: range, end: int) -> None:
        self._starts, self._end = starts, end

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(found := self._starts[index], range):
            return Ranges(found, self._end)
        return slice(found, min(found + self._starts.step, self._end))


class Partition(NamedTuple):
    """The blocks of a grid."""

    rows: Sequence[slice]  # ranges of x
    columns: Sequence[slice]  # ranges of the modes along y and z, flattened into one axis

    @property
    def most_ranks(self) -> int:
        """The most ranks that can share the grid. Each needs a block of rows and one of columns."""
        return min(len(self.rows), len(self.columns))


def ranges(length: int, stride: int) -> Sequence[slice]:
    """Cut 0 to `length` into slices of `stride` items. The last may be shorter."""
    return Ranges(range(0, length, stride), length)


def slabs(shape: tuple[int, ...]) -> Sequence[slice]:
    """Cut an array of this shape into ranges of x, so that temporary arrays stay in the cache."""
    return ranges(shape[0], max(1, SLAB_NODES // math.prod(shape[1:])))


def cut(shape: tuple[int, ...], columns: int, itemsize: int, mode_itemsize: int) -> Partition:
    """Partition a grid of this shape, whose modes form this many columns.

    `itemsize` and `mode_itemsize` are the bytes of one node's value and of one mode. A
    one-dimensional grid counts as a single row.
    """
    length, size = shape[0] if len(shape) > 1 else 1, math.prod(shape) * itemsize
    height, width = length, columns
    if size > WHOLE_BYTES:
        height = max(1, BLOCK_BYTES * length // size)
        height = height if len(shape) == 3 else LANES * math.ceil(height / LANES)
        # The width is an odd multiple of LANES. Rows whose distance in memory is a power of two
        # would compete for a few sets of the cache.
        width = LANES * (BLOCK_BYTES // (length * mode_itemsize * LANES) | 1)
    return Partition(ranges(length, height), ranges(columns, width))


def distributed(count: int, ranks: int) -> list[slice]:
    """Share `count` items among the ranks, as consecutive slices that are as equal as possible."""
    return [slice(count * rank // ranks, count * (rank + 1) // ranks) for rank in range(ranks)]


def _span(blocks: Sequence[slice]) -> slice:
    """The one slice that covers these consecutive blocks."""
    return slice(blocks[0].start, blocks[-1].stop)


def _shifted(block: slice, by: int) -> slice:
    return slice(block.start + by, block.stop + by)


class LocalPart:
    """The blocks of a grid that one rank holds, and operations that span all ranks.

        grid_shape          the shape of the whole grid
        shape               the shape of a field on this rank
        rows                this rank's range of x in the whole grid; `rows_of` has every rank's
        blocks              its blocks of rows, as slices of its own field
        columns             its range of columns
        column_blocks       its blocks of columns; `column_blocks_of` has every rank's block numbers
        is_one_block        whether the whole grid is a single block of rows

    Every method that communicates is collective, so all ranks must call it together.
    """

    def __init__(self, shape: tuple[int, ...], partition: Partition, ranks: Ranks) -> None:
        self.ranks, self.grid_shape = ranks, shape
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
        """This rank's blocks, cut further into slabs so that temporary arrays stay small."""
        return [
            _shifted(slab, block.start)
            for block in self.blocks
            for slab in slabs((block.stop - block.start, *self.shape[1:]))
        ]

    def gathered(self, own: list[Result]) -> list[Result]:
        """Join the lists of all ranks. Results listed by block come out in the blocks' order."""
        return (
            own if self.ranks.size == 1 else [x for part in self.ranks.allgather(own) for x in part]
        )

    def sum(self, of_block: Callable[[slice], Any]) -> float:
        """The sum of `of_block(block)` over the blocks of all ranks, always in the same order."""
        return sum(self.gathered([float(of_block(block)) for block in self.blocks]))

    def stream(self, held: Array) -> Iterator[tuple[slice, Array]]:
        """Send a distributed array to the root piece by piece, so that it never holds the whole.

        On the root, this yields each range of x with its values. On the other ranks it yields
        nothing, but they must iterate over it too.
        """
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
        """Fill and return a distributed array. The root calls `read` for each range of x."""
        ranks = self.ranks
        for slab in slabs(held.shape) if ranks.is_root else ():
            held[slab] = read(slab)
        for owner, block in self._foreign_blocks():
            sent = {owner: np.ascontiguousarray(read(block), held.dtype)} if ranks.is_root else {}
            own = {0: held[_shifted(block, -self.rows.start)]} if ranks.rank == owner else {}
            ranks.exchange(sent, own)
        return held

    def _foreign_blocks(self) -> list[tuple[int, slice]]:
        """The blocks of all ranks except the root, each with the rank that holds it."""
        return [(rank, b) for rank, own in enumerate(self._blocks_of) if rank for b in own]

    def by_blocks(self, function: Callable[..., Array], *fields: Array) -> Array:
        """Apply a function to each block of the fields, and join the results into one field.

        The function may couple nodes along y and z, but not along x.
        """
        if self.is_one_block:
            return function(*fields)
        result = np.empty(self.shape)
        for block in self.blocks:
            result[block] = function(*[np.ascontiguousarray(field[block]) for field in fields])
        return result

    def along_x(self, function: Callable[..., Array], *fields: Array, onto: "LocalPart") -> Array:
        """Apply a function to whole lines along x, which the ranks exchange for that purpose.

        The function gets bundles of lines as arrays [x, line], or the fields as they are if the
        grid is one block. It may change the length of the lines: the result is a field of `onto`,
        whose grid may differ from this one along x only.
        """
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
            found = np.empty((self.grid_shape[0], own.stop - own.start))
            found[self.rows] = flat[:, own]
            sent = {rank: flat[:, spans[rank]] for rank in others}
            ranks.exchange(sent, {rank: found[self.rows_of[rank]] for rank in others})
            return found

        inputs = [whole_lines(field) for field in fields]
        made = np.empty((onto.grid_shape[0], own.stop - own.start))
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
