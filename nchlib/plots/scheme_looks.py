"""The colour and the marker by which a scheme is known in every figure."""

from typing import Any

from nchlib.plots.style import GUIDE, PALETTE, colours, marker_size
from nchlib.registry import schemes

# Later schemes are drawn on top, so those that often agree with an earlier one have slimmer
# markers. None has a cross, which marks an unstable run.
BUILT_IN = {
    "bdf1": "o",
    "cn": "s",
    "bdf2": "^",
    "bdf3": "v",
    "bdf4": "P",
    "implicit": "*",
    "semi_implicit1": "<",
    "semi_implicit2": ">",
    "convex_splitting": "d",
    "sav_cn": "D",
    "etdrk2": "p",
    "etdrk4": "h",
}
# Users' schemes get these in turn: a Y, a star of 4 points, a Y upside down, and so on.
USERS = ("1", (4, 1, 0), "2", (6, 1, 0), "H", "8")
# The sizes of the markers that would otherwise look smaller than the rest, or lose their shape.
SIZES: dict[Any, float] = {"P": 5.5, "*": 7.0, **dict.fromkeys(USERS[:4], 8.0)}


def _place(scheme: str) -> int:
    """A scheme's position among all: the built-in ones first, then users' as they were added."""
    if scheme in BUILT_IN and scheme not in schemes.own:
        return list(BUILT_IN).index(scheme)
    return len(BUILT_IN) + [*schemes.own, scheme].index(scheme)


def scheme_colour(scheme: str) -> Any:
    """A scheme's own colour, or the one at its place in the colour cycle of a user's style."""
    if (cycle := colours()) != list(PALETTE):
        return cycle[_place(scheme) % len(cycle)]
    return schemes[scheme].colour if scheme in schemes else GUIDE


def scheme_marker(scheme: str) -> dict[str, Any]:
    """The keywords of Matplotlib's `plot` that give a line its scheme's marker."""
    place = _place(scheme)
    is_built_in = place < len(BUILT_IN)
    marker = BUILT_IN[scheme] if is_built_in else USERS[(place - len(BUILT_IN)) % len(USERS)]
    look = {"marker": marker, "zorder": 2 + place / 1000}
    return look | ({"markersize": marker_size(SIZES[marker])} if marker in SIZES else {})
