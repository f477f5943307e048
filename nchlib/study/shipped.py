"""Locate the Snakemake workflow that comes with the package, and start projects that use it."""

import shutil
from pathlib import Path

from nchlib.errors import InputError
from nchlib.study.schema import config_schema_text

_PACKAGE = Path(__file__).parent.parent
STARTER = Path(__file__).with_name("starter")


def _root() -> Path:
    """The folder with the Snakefile: inside the package in a wheel, beside it in a checkout."""
    packed = _PACKAGE / "shipped"
    return packed if packed.is_dir() else _PACKAGE.parent


def snakefile() -> str:
    """Return the path of nchlib's Snakefile, to include in a Snakefile of your own.

    After `import nchlib`, the line `include: nchlib.snakefile()` adds the rules that solve and
    analyse the studies in your config. `nch init` writes a Snakefile that does this.

    Returns
    -------
    str
        The absolute path of the Snakefile that is installed with the package.

    Examples
    --------
    >>> from pathlib import Path
    >>> import nchlib
    >>> path = Path(nchlib.snakefile())
    >>> path.name
    'Snakefile'
    >>> "rule all:" in path.read_text()
    True
    """
    return str(_root() / "Snakefile")


def init_project(folder: Path) -> list[Path]:
    """Write a starter project with its profiles, and return the paths. Nothing is overwritten."""
    profiles = _root() / "workflow" / "profiles"
    copies = {
        folder / path.relative_to(STARTER): path
        for path in STARTER.rglob("*")
        if path.suffix != ".pyc"
    }
    copies |= {
        folder / "profiles" / path.relative_to(profiles): path for path in profiles.rglob("*")
    }
    copies = {target: source for target, source in sorted(copies.items()) if source.is_file()}
    schema = folder / "config" / "schema.json"
    for target in (*copies, schema):
        if target.exists():
            raise InputError(f"{target}: exists already; choose a new or an empty folder")
    for target, source in copies.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    schema.write_text(config_schema_text())
    return [*copies, schema]
