"""Which config a call of Snakemake means.

nchlib reads the files itself, since Snakemake lets duplicate keys through and forgets which file a
path was written in.
"""

import copy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from snakemake.utils import update_config

from nchlib.errors import InputError
from nchlib.rules.call import Call
from nchlib.study.config import Config, our_part
from nchlib.study.users_rules import UsersRules

DEFAULT = Path("config", "config.yaml")


def load_config(call: Call, config: Mapping[str, Any]) -> Config:
    """Read the studies. `config` is Snakemake's dictionary at the point where our rules load."""
    ours = our_part(config)
    computed = "studies" in ours and ours != our_part(_as_snakemake_merges(call))
    return Config(
        _files(call, needs_studies=not computed),
        {} if computed else call.given_config,
        computed=config if computed else None,
        results=call.results,
        users_rules=UsersRules(call.snakefile),
    )


def refuse_late_files(call: Call, loaded: Config) -> None:
    """Refuse a `configfile:` below our rules, which have been made from the config already."""
    read = {path.resolve() for path in loaded.sources}
    if _any_has_studies(call.given_config_files):
        return
    for path in call.declared_config_files:
        if path.resolve() not in read and our_part(_content(path)):
            raise InputError(
                f"configfile: {path} is named after nchlib's rules are loaded; move that line "
                "above `include: nchlib.snakefile()`, or above the module"
            )


def _files(call: Call, needs_studies: bool) -> list[Path]:
    """The config files to read.

    The studies come from `--configfile`, else from `configfile:`, else from the default file. If
    all these were merged, as Snakemake would do, no study could ever be left out.
    """
    files = call.given_config_files
    if not _any_has_studies(files):
        files = call.declared_config_files + files
    # An empty file was surely meant to hold studies, and gets that error.
    if needs_studies and not _any_has_studies(files) and all(map(_content, files)):
        beside_snakefile = call.snakefile.parent / DEFAULT
        default = DEFAULT if DEFAULT.exists() else beside_snakefile
        if default.exists():
            files = [default, *files]
        elif not files and "studies" not in our_part(call.given_config):
            raise InputError(
                f"{DEFAULT}: there is no such file; give a config by --configfile, or by "
                "`configfile:` above the line that loads nchlib's rules"
            )
    return files


def _as_snakemake_merges(call: Call) -> dict[str, Any]:
    """What Snakemake's config dictionary holds unless the user's Snakefile has changed it."""
    merged: dict[str, Any] = {}
    for path in (*call.declared_config_files, *call.given_config_files):
        update_config(merged, _content(path))
    update_config(merged, copy.deepcopy(call.given_config))
    return merged


def _any_has_studies(files: Iterable[Path]) -> bool:
    return any("studies" in our_part(_content(path)) for path in files)


def _content(path: Path) -> dict[str, Any]:
    """A config file's keys, or none if it is unreadable, which `Config` reports better."""
    try:
        content = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (OSError, ValueError, yaml.YAMLError):
        return {}
    return content if isinstance(content, dict) else {}
