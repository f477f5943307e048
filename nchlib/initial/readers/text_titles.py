"""Find where the titles of a text file end and its rows of numbers begin."""

from collections import Counter

from nchlib.errors import excerpt
from nchlib.initial.readers.source import UnusableError
from nchlib.initial.readers.text_cells import Row, is_word, number


def usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def count_titles(rows: list[Row], width: int) -> int:
    count = 0
    for place, row in enumerate(rows, start=1):
        if _is_title(row.cells, width):
            count = place
        elif any(row.cells):
            break
    if count == len(rows):
        raise UnusableError(
            f"found no rows of numbers, only text such as {excerpt(rows[-1].cells[0])}; "
            "write one row of plain numbers to a line",
            rows[-1].line,
        )
    return count


def _is_title(cells: list[str], width: int) -> bool:
    """Mostly words. A row of numbers with a slip in it is not, and gets reported."""
    words = sum(map(is_word, cells))
    numbers = sum(number(cell) is not None for cell in cells if cell)
    return words > 0 and (2 * numbers < width or (len(cells) != width and words >= numbers))
