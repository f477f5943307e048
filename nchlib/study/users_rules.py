"""Guess what a user's rules do from their text, for commands that do not run Snakemake."""

import re
from functools import cached_property
from pathlib import Path

# The usual places of rules and scripts, relative to the Snakefile's folder.
_FOLDERS = ("", "workflow")
_PATTERNS = ("Snakefile", "*.smk", "rules/*.smk", "scripts/*.py")


class UsersRules:
    """The user's Snakefile, rules and scripts; by default those in the working directory."""

    def __init__(self, snakefile: Path = Path("Snakefile")) -> None:
        self._snakefile = snakefile

    @cached_property
    def _text(self) -> str:
        folders = [self._snakefile.parent / folder for folder in _FOLDERS]
        files = {file for folder in folders for each in _PATTERNS for file in folder.glob(each)}
        texts = [f.read_text("utf-8", "replace") for f in {self._snakefile, *files} if f.is_file()]
        # Leave out nchlib's own rule files, which all refer to `_nchlib`.
        return "\n".join(text for text in texts if "_nchlib." not in text)

    def looks_up(self, key: str) -> bool:
        """Whether the user's rules contain a lookup of `key`, such as `config["dpi"]`."""
        lookup = rf"""config\s*(\[|\.\w+\()\s*["']?{re.escape(key)}["']?\s*[\],)]"""
        return bool(re.search(lookup, self._text))

    def make_files(self) -> bool:
        """Whether any of the user's rules declares an output."""
        return bool(re.search(r"^\s+output\s*:", self._text, re.MULTILINE))
