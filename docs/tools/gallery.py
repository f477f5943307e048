"""Run the examples, and write their pictures and docs/gallery.md. `make gallery` calls this.

An example is a file examples/NN_name.py or examples/NN_name.yaml, where NN sets its place in the
gallery. It begins with a comment: a title, an empty comment line, and a description. A script saves
one PNG file in the working directory. A config holds one study, whose first analysis draws the
picture. An example fails if one of its runs is unstable, doubtful or warned about.

Give parts of file names as arguments to run only those examples.
"""

import contextlib
import itertools
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import yaml
from PIL import Image

import nchlib

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = sorted(path for path in ROOT.glob("examples/*") if path.suffix in (".py", ".yaml"))
PAGE = ROOT / "docs/gallery.md"
PICTURES = ROOT / "docs/figures/gallery"
LARGEST_PICTURE = (1100, 800)  # in pixels; the pictures are committed, so they must be small
INTRODUCTION = """\
# Gallery

Each example is a file in `examples/`, and drew the picture above its source. Run a script with
`python`, which saves the picture in the working directory. Run a config with `snakemake`, which
writes the runs, tables and figures to `results/`.

To add an example, put a file like these in `examples/`, give it a test in `tests/examples/`,
and call `make gallery`, which writes this page and its pictures.
"""


def picture_of(example: Path) -> Path:
    """Return the path of the example's picture in the gallery."""
    return PICTURES / f"{example.stem.lstrip('0123456789_')}.png"


def section(example: Path) -> str:
    """Return the example's title, description, picture, command and source, as Markdown."""
    lines = example.read_text(encoding="utf-8").splitlines()
    head = [line[2:] for line in itertools.takewhile(lambda line: line.startswith("#"), lines)]
    if len(head) < 3 or head[1]:
        sys.exit(f"{example}: begin with a comment of a title, an empty line and a description")
    title, description, source = head[0], "\n".join(head[2:]), "\n".join(lines[len(head) :])
    is_script = example.suffix == ".py"
    command = "python" if is_script else "snakemake --cores 2 --configfile"
    return (
        f"## {title}\n\n{description}\n\n"
        f"![{title}]({picture_of(example).relative_to(PAGE.parent).as_posix()})\n\n"
        f"`{command} examples/{example.name}`\n\n"
        f"```{'python' if is_script else 'yaml'}\n{source.strip()}\n```\n"
    )


def page() -> str:
    """Return the text of docs/gallery.md."""
    return "\n".join([INTRODUCTION, *map(section, EXAMPLES)])


def run_script(example: Path, folder: Path) -> Path:
    """Run a script in `folder`, and return the picture that it saved."""
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("error", nchlib.RunWarning)
        runpy.run_path(str(example), run_name="__main__")
    (picture,) = folder.glob("*.png")
    return picture


def figure_of_config(example: Path, folder: Path) -> Path:
    """Return the path of the figure of a config's first analysis, when it is run in `folder`."""
    ((name, study),) = yaml.safe_load(example.read_text(encoding="utf-8"))["studies"].items()
    first = study["analyses"][0]
    analysis = first if isinstance(first, str) else next(iter(first))  # it may have options
    return folder / "results" / name / f"{analysis}.png"


def faults_of_study(folder: Path) -> list[str]:
    """Return a line for each run of the study that is unstable, doubtful or warned about."""
    return [
        f"{run.path}: {run.status_reason} {run.accuracy_reason} {run.warnings}"
        for run in pd.read_csv(folder / "runs.csv", keep_default_na=False).itertuples()
        if run.status != "ok" or run.accuracy_status == "doubtful" or run.warnings
    ]


def run_config(example: Path, folder: Path) -> Path:
    """Run a config by Snakemake in `folder`, and return the figure of its first analysis."""
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "--snakefile", nchlib.snakefile()]
    done = subprocess.run(
        [*command, "--directory", folder, "--configfile", example], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    figure = figure_of_config(example, folder)
    if faults := faults_of_study(figure.parent):
        sys.exit("\n".join([f"{example}:", *faults]))
    return figure


def main(wanted: list[str]) -> None:
    """Remake the page, and the pictures of the examples whose names contain a `wanted` text."""
    matplotlib.use("agg")
    PAGE.write_text(page(), encoding="utf-8")
    for stale in set(PICTURES.glob("*.png")) - set(map(picture_of, EXAMPLES)):
        stale.unlink()
    for example in EXAMPLES:
        if wanted and not any(part in example.name for part in wanted):
            continue
        print(example.relative_to(ROOT), flush=True)
        run = run_script if example.suffix == ".py" else run_config
        with tempfile.TemporaryDirectory() as folder:
            picture = Image.open(run(example, Path(folder))).convert("RGB")
        picture.thumbnail(LARGEST_PICTURE, Image.Resampling.LANCZOS)
        picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(picture_of(example), optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
