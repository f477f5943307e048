"""Text: a table of points, or else a matrix."""

from nchlib.case.text import read_text
from nchlib.initial.readers.source import Request, Source, UnusableError, reader
from nchlib.initial.readers.table import read_table
from nchlib.initial.readers.text_matrix import read_matrix

MAX_BYTES = 512 * 2**20
HEAD_IT = "list its points, one to a line, under a header such as"


@reader("a text file", ".csv .tsv .txt .dat", "initial_variable", "initial_time")
def read_text_file(request: Request) -> Source:
    if request.path.stat().st_size > MAX_BYTES:
        raise UnusableError(
            f"is larger than the limit of {MAX_BYTES / 2**20:g} MiB; "
            "save the field as an array [x, y, z] in .npy"
        )
    text = read_text(request.path, MAX_BYTES, lenient=True)
    if source := read_table(text, request):
        return source
    header = ",".join([*request.grid.axes, "phi"])
    if request.grid.ndim == 3:
        raise UnusableError(
            f"names no columns x, y and z, and a matrix cannot fill a 3D grid; {HEAD_IT} {header}, "
            "or save the array as .npy"
        )
    for key, value in (("initial_variable", request.variable), ("initial_time", request.time)):
        if value is not None:
            raise UnusableError(
                f"{key} does not apply to a text matrix; remove that key, or {HEAD_IT} {header}"
            )
    source = read_matrix(text, request)
    if request.grid.ndim == 1 and min(source.values.shape) > 1:
        raise UnusableError(
            f"holds {len(source.values)} rows of {source.values.shape[1]} values, but the grid is "
            f"1D; keep one row or column, or {HEAD_IT} {header}"
        )
    return source
