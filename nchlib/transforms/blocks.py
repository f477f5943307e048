"""A grid's transform, done block by block so that the data stay in the processor's cache.

A row is all nodes with the same x. A column is all values along x for one mode along y and z. A
forward transform has two stages: along y and z on each block of rows, and then along x on each
block of columns. The loops of a step run on a block right before or after its stage, while it is
still in the cache. Between the stages, ranks exchange data, so that each gets whole columns. A
one-dimensional grid is treated as a single row.

Modes are stored as [block of columns, x, column], so that every pass reads memory in order. The
last block is padded with zeros to the width of the others. The loops see each block as a flat array
of reals, in which a complex mode is a pair.
"""

import math

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.transforms.fft import transforms
from nchlib.transforms.modes import Transform, mode_type, multiplicity

CACHE_LINE = 64  # bytes


def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Zeros that start at a cache line, since a vector load across two lines costs double."""
    raw = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size * dtype.itemsize].view(dtype)


class BlockTransform:
    """The layout of one rank's blocks, and the two stages of the transform on them.

    Between the stages, the data lie in `work`, which is laid out as modes are. `RowStage` goes
    between a block of rows and `work`, and `along_x` between a block of `work` and the modes. A
    `Team` runs them over all blocks.
    """

    def __init__(self, grid: Grid, dtype: np.dtype) -> None:
        self.fft = transforms()
        self.dtype = dtype
        self._local = local = grid.local
        self.ranks = grid.ranks
        self._shape = local.shape if grid.ndim > 1 else (1, *grid.shape)
        self.along_rows = Transform(range(1, len(self._shape)), grid.boundaries[grid.ndim > 1 :])
        self._periodic_x, self._multiplicity = grid.boundaries[0] == "periodic", multiplicity(grid)
        self._mode_type = mode_type(grid, dtype)
        self._parts = self._mode_type.itemsize // dtype.itemsize  # the reals in a mode: 1 or 2
        self.mode_shape = grid.mode_shape if grid.ndim > 1 else (1, *grid.mode_shape)
        self.columns = math.prod(self.mode_shape[1:])  # their number, over all ranks
        self.holds_mean = grid.ranks.is_root  # whether this rank's first mode is the constant one

        self.rows = local.blocks if grid.ndim > 1 else [slice(0, 1)]
        # The number of blocks of columns over all ranks, and the columns in each.
        self.count, width = len(grid.partition.columns), grid.partition.columns[0].stop
        self.layout = (len(local.column_blocks), self.mode_shape[0], width)
        self.work = self.new_modes()
        self._work = self.as_columns(self.work)
        # For each rank, the buffer for the part of its columns that lies in this rank's rows. For
        # this rank itself, that is a view of `work`.
        self._rows_for = [
            self._work[:, local.rows if grid.ndim > 1 else slice(1)]
            if rank == grid.ranks.rank
            else np.zeros((blocks.stop - blocks.start, self._shape[0], width), self._mode_type)
            for rank, blocks in enumerate(local.column_blocks_of)
        ]
        # What the next stage works on, "rows" or "columns", if data are waiting to be sent there.
        self.pending: str | None = None

    def exchange(self) -> None:
        """Send the results of the last stage to the ranks that need them for the next."""
        local, pending, self.pending = self._local, self.pending, None
        if pending and local.ranks.size > 1:
            others = [rank for rank in range(local.ranks.size) if rank != local.ranks.rank]
            rows = {rank: self._rows_for[rank] for rank in others}
            columns = {rank: self._work[:, local.rows_of[rank]] for rank in others}
            local.ranks.exchange(*((rows, columns) if pending == "columns" else (columns, rows)))

    def new_field(self) -> Array:
        """A field of zeros on this rank's rows."""
        return aligned_zeros(math.prod(self._shape), self.dtype).reshape(self._local.shape)

    def new_modes(self) -> Array:
        """Modes that are all zero, as a flat array of reals for each of this rank's blocks."""
        flat = aligned_zeros(math.prod(self.layout) * self._parts, self.dtype)
        return flat.reshape(self.layout[0], -1)

    def as_columns(self, modes: Array) -> Array:
        """A view of modes as [block, x, column], complex if the grid's modes are."""
        return modes.view(self._mode_type).reshape(self.layout)

    def row_blocks(self, field: Array) -> list[Array]:
        """Views of a contiguous field, one for each block of rows."""
        return [field.reshape(self._shape)[rows] for rows in self.rows]

    def pack(self, natural: Array, modes: Array) -> Array:
        """Copy this rank's columns of a symbol into the layout by blocks, and return `modes`.

        `natural` is indexed [x, column, part], where the parts are real and imaginary. If it has
        only one part, that is copied to both, so that it scales a complex mode as a real factor.
        """
        own, width = self._local.columns, self.layout[2]
        natural = natural.reshape(self.layout[1], own.stop - own.start, -1)
        for index, block in enumerate(modes.reshape(*self.layout, self._parts)):
            columns = natural[:, index * width : (index + 1) * width]
            block[:, : columns.shape[1]] = columns
        return modes

    def multiplicity(self) -> Array:
        """How often each mode counts in Parseval's sum, in the layout by blocks. Padding has 0."""
        own = self._multiplicity.reshape(self.mode_shape)[:1].reshape(1, -1)[:, self._local.columns]
        whole = np.broadcast_to(own, (self.layout[1], own.size))
        return self.pack(whole, np.zeros(self.work.shape, np.uint8))

    def row_stages(self) -> list["RowStage"]:
        """A `RowStage` for each block of rows. They share scratch space, so serve one thread."""
        count, width = self.count, self.layout[2]
        height = self.rows[0].stop
        values = aligned_zeros(height * math.prod(self._shape[1:]), self.dtype)
        values = values.reshape(height, *self._shape[1:])
        scratch = aligned_zeros(height * count * width, self._mode_type).reshape(height, -1)
        stages = []
        for rows in self.rows:
            used, owners = rows.stop - rows.start, self._local.column_blocks_of
            stored = [
                (own, part[:, rows]) for own, part in zip(owners, self._rows_for, strict=True)
            ]
            lines = stored[0][1][0] if count == 1 else scratch[:used]
            stages.append(RowStage(self, values[:used], lines, [] if count == 1 else stored))
        return stages

    def along_x(self, values: Array, out: Array, forward: bool) -> None:
        """Transform one block of columns along x, from `values` into `out`.

        For the inverse, `out` must be that block of `work`, where the stage on the rows looks.
        """
        if not forward:
            self.pending = "rows"
        if self.layout[1] == 1:
            out[...] = values
        elif self._periodic_x:
            self.fft.fft(values, (0,), out, forward)
        else:
            self.fft.dct(values.view(self.dtype), (0,), out.view(self.dtype), 2 if forward else 3)


class RowStage:
    """The transform along y and z, between one block of rows and its place in `work`.

    `values` is scratch space in the shape of the block, and `flat` is the same memory as the loops
    take it.
    """

    def __init__(
        self, parent: BlockTransform, values: Array, lines: Array, stored: list[tuple[slice, Array]]
    ) -> None:
        """`lines` is where the transform writes the modes of the rows, as [row, column].

        `stored` pairs each rank's range of blocks of columns with the buffer to which they are then
        copied. It is empty if there is only one block, as `lines` is then part of `work`.
        """
        self.values, self.flat = values, values.ravel()
        self._parent, self._transform = parent, parent.along_rows
        self.modes = lines[:, : parent.columns].reshape(len(lines), *parent.mode_shape[1:])
        self._padding = lines[:, parent.columns :]
        by_block = lines.reshape(len(lines), parent.count, -1).swapaxes(0, 1)
        self._places = [(by_block[blocks], place) for blocks, place in stored]

    def forward(self, field: Array) -> None:
        """Transform this block of a field, and leave the result for the stage along x."""
        self._transform.forward(field, self.modes)
        self.store()

    def inverse(self, field: Array) -> None:
        """Finish an inverse transform that the stage along x began, into this block of a field."""
        self.fetch()
        self._transform.inverse(self.modes, field)

    def store(self) -> None:
        """Copy `modes` out to the blocks of columns."""
        self._parent.pending = "columns"
        if self._places:
            self._padding.fill(0)
        for in_lines, place in self._places:
            place[...] = in_lines

    def fetch(self) -> None:
        """Fill `modes` from the blocks of columns."""
        for in_lines, place in self._places:
            in_lines[...] = place
