"""The workflow that comes with the package, and new projects that use it."""

import shutil
from pathlib import Path

from nchlib.errors import InputError
from nchlib.study.schema import config_schema_text

_PACKAGE = Path(__file__).parent.parent
STARTER = Path(__file__).with_name("starter")


def _root() -> Path:
    """A wheel carries a copy of the workflow; a checkout has the original beside the package."""
    packed = _PACKAGE / "shipped"
    return packed if packed.is_dir() else _PACKAGE.parent


def snakefile() -> str:
    """The path of nchlib's Snakefile, for `include:` in one's own."""
    return str(_root() / "Snakefile")


def init_project(folder: Path) -> list[Path]:
    """Write a small study, with profiles to edit. Existing files are never overwritten."""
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
