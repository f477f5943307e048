"""What the text of a user's Snakefile tells of its rules, to commands that do not run Snakemake."""

import re
from functools import cached_property
from pathlib import Path

# Where Snakemake's users keep rules and scripts, seen from the Snakefile or from the project.
_FOLDERS = ("", "workflow")
_PATTERNS = ("Snakefile", "*.smk", "rules/*.smk", "scripts/*.py")


class UsersRules:
    """The files of a workflow, by default of the one in the working directory."""

    def __init__(self, snakefile: Path = Path("Snakefile")) -> None:
        self._snakefile = snakefile

    @cached_property
    def _text(self) -> str:
        folders = [self._snakefile.parent / folder for folder in _FOLDERS]
        files = {file for folder in folders for each in _PATTERNS for file in folder.glob(each)}
        texts = [f.read_text("utf-8", "replace") for f in {self._snakefile, *files} if f.is_file()]
        return "\n".join(text for text in texts if "_nchlib." not in text)  # those are our rules

    def read(self, key: str) -> bool:
        """Whether they look this key up in the config, as in `config["dpi"]`."""
        lookup = rf"""config\s*(\[|\.\w+\()\s*["']?{re.escape(key)}["']?\s*[\],)]"""
        return bool(re.search(lookup, self._text))

    def make_files(self) -> bool:
        """Whether any of them has an output."""
        return bool(re.search(r"^\s+output\s*:", self._text, re.MULTILINE))
