"""Keep the vertical axis on the sound curves, when an unstable run goes far beyond them."""

from collections import defaultdict
from typing import Any

import numpy as np

from nchlib.grid import Array
from nchlib.plots.marks import UNSOUND

ROOM = 1.0  # how far an unsound value may stretch the axis, as a share of the sound range
LEAST_DECADES = 0.5  # a sound range on a logarithmic axis counts as at least this wide


class SoundRange:
    """The values in each panel of a figure that can be trusted, and those that cannot."""

    def __init__(self) -> None:
        self._sound: dict[Any, list[float]] = defaultdict(list)
        self._unsound: dict[Any, list[float]] = defaultdict(list)

    def add(self, axis: Any, values: Any, is_sound: Any) -> None:
        """Note values that are drawn in a panel, and for each whether it is sound."""
        values, is_sound = np.asarray(values, float), np.asarray(is_sound, bool)
        self._sound[axis].extend(values[is_sound])
        self._unsound[axis].extend(values[~is_sound])

    def apply(self, axis: Any) -> None:
        """Cut the axis off near the sound values, and move any cross beyond it to its edge."""
        shared = axis.get_shared_y_axes().get_siblings(axis)
        lines = [line for each in shared for line in each.lines if _is_data(line)]
        crosses = [line for line in lines if line.get_label() == UNSOUND]
        unsound = np.concatenate([*map(self._unsound.__getitem__, shared), *map(_values, crosses)])
        if not len(unsound):
            return
        # Whatever else is drawn, such as published points, must stay in view too.
        others = [values[~np.isin(values, unsound)] for values in map(_values, lines)]
        sound = np.concatenate([*map(self._sound.__getitem__, shared), *others])
        is_log = axis.get_yscale() == "log"
        sound, unsound = (_scaled(values, is_log) for values in (sound, unsound))
        if not (len(sound) and len(unsound) and (span := np.ptp(sound))):
            return
        room = ROOM * max(span, LEAST_DECADES if is_log else 0.0)
        is_below, is_above = unsound.min() < sound.min() - room, unsound.max() > sound.max() + room
        if not (is_below or is_above):
            return
        low = sound.min() - 0.2 * span if is_below else min(sound.min(), unsound.min())
        high = sound.max() + 0.2 * span if is_above else max(sound.max(), unsound.max())
        limits = np.array([low, high]) + 0.05 * (high - low) * np.array([-1, 1])
        axis.set_ylim(10**limits if is_log else limits)
        for line in crosses:
            if line.axes is axis:
                _hold_at_edge(line)


def _hold_at_edge(line: Any) -> None:
    """Draw the points of a line of marks that lie above or below its panel on the panel's edge."""
    axis, (x, y) = line.axes, line.get_xydata().T
    inside = (axis.get_xlim()[0] <= x) & (x <= axis.get_xlim()[1])
    line.set(data=(x[inside], y[inside].clip(*axis.get_ylim())), clip_on=False, in_layout=False)


def _is_data(line: Any) -> bool:
    return line.get_transform() is line.axes.transData


def _values(line: Any) -> Array:
    return line.get_xydata()[:, 1]


def _scaled(values: Array, is_log: bool) -> Array:
    """The values that the axis can show, in the measure in which it is linear."""
    values = values[np.isfinite(values)]
    return np.log10(values[values > 0]) if is_log else values
