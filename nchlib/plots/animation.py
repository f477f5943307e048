"""A film with a frame for each snapshot."""

from pathlib import Path

import numpy as np
from matplotlib import animation
from matplotlib.figure import Figure

from nchlib.case.times import time_text
from nchlib.errors import InputError
from nchlib.plots import fields, marks
from nchlib.plots.style import house_style, require_suffix
from nchlib.results.runs import Run
from nchlib.storage.atomic import replacing

MOST_GIF_FRAMES = 500  # Pillow holds them all in memory
DPI = 120


def animate_run(path: Path, output: Path, fps: int) -> Path:
    """Write the run file at `path` as a .gif or .mp4 film, and return `output`."""
    run = Run.alone(path)
    times, t_start = run.read("time")[0], run.read("t")[0][0]
    if not 1 <= fps <= 100:
        raise InputError(f"--fps: must lie between 1 and 100, not {fps}")
    if len(times) < 2:
        raise InputError(f"{path}: has one snapshot; run it with, say, `snapshots: 100`")
    require_suffix(output, ".gif", ".mp4")
    frames = np.arange(len(times))
    if output.suffix.lower() == ".gif":
        writer = animation.writers["pillow"](fps=fps)
        frames = np.unique(np.linspace(0, frames[-1], MOST_GIF_FRAMES).round().astype(int))
    elif animation.writers.is_available("ffmpeg"):
        writer = animation.writers["ffmpeg"](fps=fps)
    else:
        raise InputError(f"{output}: an .mp4 needs ffmpeg; install it, or write a .gif")

    grid, views, limits = run.grid, fields.views(run.grid), fields.colour_limits([run])
    margin = 0.025 * (limits[1] - limits[0])
    verdict = marks.verdict([run])
    with house_style():
        figure = Figure((3.2 * len(views) + 1.3, 3.6), layout="constrained")
        artists: list = []
        for position, view in enumerate(views, 1):
            axis = figure.add_subplot(1, len(views), position, title=view.name)
            if grid.ndim == 1:
                artists += axis.plot(grid.nodes[0][view.where], view.read(run, 0))
                fields.shade_beyond(axis, grid)
                axis.set(
                    xlabel="$x$", ylabel=r"$\phi$", ylim=(limits[0] - margin, limits[1] + margin)
                )
            else:
                artists.append(fields.show_image(axis, run, view, 0, limits))
        if grid.ndim > 1:
            figure.colorbar(artists[0], ax=figure.axes, label=r"$\phi$", shrink=0.85)
        draft = output.with_name(f".{output.stem}.tmp{output.suffix}")
        with replacing(output, draft), writer.saving(figure, draft.absolute(), DPI):
            for index in frames.tolist():
                for artist, view in zip(artists, views, strict=True):
                    values = view.read(run, index)
                    artist.set_ydata(values) if grid.ndim == 1 else artist.set_data(values.T)
                title = marks.with_mark(f"$t$ = {time_text(times[index], t_start)}", verdict)
                figure.suptitle(title, color=marks.text_colour(verdict))
                writer.grab_frame()
                figure.set_layout_engine("none")  # so that the frames do not jitter
    return output
