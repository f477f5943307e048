"""The grid's transform, block by block.

A transform has two stages: along y and z on blocks of rows (ranges of x), and along x on blocks
of columns. The pointwise loops run on each block while it is still in the cache. Between the
stages, ranks `deliver` to each other the rows of the columns that each has.

Modes are stored as [block of columns, x, column], so that every pass reads main memory in order.
The loops see them flat and real, with complex numbers as pairs. The last block is padded with 0.
"""

import math

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.transforms.fft import transforms
from nchlib.transforms.modes import Transform, mode_type, multiplicity

CACHE_LINE = 64


def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Vector loads that straddle two cache lines cost double."""
    raw = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size * dtype.itemsize].view(dtype)


class BlockTransform:
    """Goes from rows to `work` and back. Each member of a team has scratch space of its own."""

    def __init__(self, grid: Grid, dtype: np.dtype) -> None:
        self.fft = transforms()
        self.dtype = dtype
        self._local = local = grid.local
        self.ranks = grid.ranks
        self._shape = local.shape if grid.ndim > 1 else (1, *grid.shape)
        self.along_rows = Transform(range(1, len(self._shape)), grid.boundaries[grid.ndim > 1 :])
        self._periodic_x, self._multiplicity = grid.boundaries[0] == "periodic", multiplicity(grid)
        self._mode_type = mode_type(grid, dtype)
        self._parts = self._mode_type.itemsize // dtype.itemsize
        self.mode_shape = grid.mode_shape if grid.ndim > 1 else (1, *grid.mode_shape)
        self.columns = math.prod(self.mode_shape[1:])
        self.holds_mean = grid.ranks.is_root  # as the first number of its modes

        self.rows = local.blocks if grid.ndim > 1 else [slice(0, 1)]
        self.count, width = len(grid.partition.columns), grid.partition.columns[0].stop
        self.layout = (len(local.column_blocks), self.mode_shape[0], width)
        self.work = self.new_modes()
        self._work = self.as_columns(self.work)
        # This rank's rows of each rank's blocks of columns. Its own go straight into `work`.
        self._rows_for = [
            self._work[:, local.rows if grid.ndim > 1 else slice(1)]
            if rank == grid.ranks.rank
            else np.zeros((blocks.stop - blocks.start, self._shape[0], width), self._mode_type)
            for rank, blocks in enumerate(local.column_blocks_of)
        ]
        self.due: str | None = None  # the side that is to get what the last pass has made

    def deliver(self) -> None:
        local, due, self.due = self._local, self.due, None
        if due and local.ranks.size > 1:
            others = [rank for rank in range(local.ranks.size) if rank != local.ranks.rank]
            rows = {rank: self._rows_for[rank] for rank in others}
            columns = {rank: self._work[:, local.rows_of[rank]] for rank in others}
            local.ranks.exchange(*((rows, columns) if due == "columns" else (columns, rows)))

    def new_field(self) -> Array:
        return aligned_zeros(math.prod(self._shape), self.dtype).reshape(self._local.shape)

    def new_modes(self) -> Array:
        """A row of flat, real numbers for each block of columns."""
        flat = aligned_zeros(math.prod(self.layout) * self._parts, self.dtype)
        return flat.reshape(self.layout[0], -1)

    def as_columns(self, modes: Array) -> Array:
        return modes.view(self._mode_type).reshape(self.layout)

    def row_blocks(self, field: Array) -> list[Array]:
        return [field.reshape(self._shape)[rows] for rows in self.rows]

    def pack(self, natural: Array, modes: Array) -> Array:
        """Fill `modes` from this rank's columns in the transform's order: [x, column, part]."""
        own, width = self._local.columns, self.layout[2]
        natural = natural.reshape(self.layout[1], own.stop - own.start, -1)
        for index, block in enumerate(modes.reshape(*self.layout, self._parts)):
            columns = natural[:, index * width : (index + 1) * width]
            block[:, : columns.shape[1]] = columns
        return modes

    def multiplicity(self) -> Array:
        own = self._multiplicity.reshape(self.mode_shape)[:1].reshape(1, -1)[:, self._local.columns]
        whole = np.broadcast_to(own, (self.layout[1], own.size))
        return self.pack(whole, np.zeros(self.work.shape, np.uint8))

    def row_stages(self) -> list["RowStage"]:
        """For one member of a team: the stage along y and z of each block of rows."""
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
        """The inverse must go into `work`."""
        if not forward:
            self.due = "rows"
        if self.layout[1] == 1:
            out[...] = values
        elif self._periodic_x:
            self.fft.fft(values, (0,), out, forward)
        else:
            self.fft.dct(values.view(self.dtype), (0,), out.view(self.dtype), 2 if forward else 3)


class RowStage:
    def __init__(
        self, of: BlockTransform, values: Array, lines: Array, stored: list[tuple[slice, Array]]
    ) -> None:
        """The rows' modes are made in `lines`, and kept in `stored` if that is elsewhere."""
        self.values, self.flat = values, values.ravel()
        self._of, self._transform = of, of.along_rows
        self.modes = lines[:, : of.columns].reshape(len(lines), *of.mode_shape[1:])
        self._padding = lines[:, of.columns :]
        by_block = lines.reshape(len(lines), of.count, -1).swapaxes(0, 1)
        self._places = [(by_block[blocks], place) for blocks, place in stored]

    def forward(self, field: Array) -> None:
        self._transform.forward(field, self.modes)
        self.store()

    def inverse(self, field: Array) -> None:
        self.fetch()
        self._transform.inverse(self.modes, field)

    def store(self) -> None:
        self._of.due = "columns"
        if self._places:
            self._padding.fill(0)
        for made, place in self._places:
            place[...] = made

    def fetch(self) -> None:
        for made, place in self._places:
            made[...] = place
