"""Users' Python files, which register kernels, potentials, schemes and analyses.

They are loaded only where a config or a command line names them.
"""

import hashlib
import importlib.util
import linecache
import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from nchlib import registry
from nchlib.errors import InputError
from nchlib.plugins.inputs import gathered, is_users, own_code
from nchlib.plugins.reachable_code import relevant_text

MAX_BYTES = 2**22


class Plugin(NamedTuple):
    """A plugin's path, and its text as it was when it was read."""

    path: str
    source: str


_loaded: dict[str, str] = {}  # the text of each plugin that has been run, by its absolute path


def read_plugin(path: Path) -> Plugin:
    """Read a plugin's text, without running it."""
    try:
        if path.suffix.lower() != ".py" or (path.exists() and not path.is_file()):
            raise InputError(f"{path}: is no Python file; give one that ends in .py")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB; keep data in other files")
        return Plugin(str(path), importlib.util.decode_source(path.read_bytes()))
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}; a path is relative to the file that names it"
        ) from None
    except (SyntaxError, UnicodeError):
        raise InputError(f"{path}: not UTF-8 text; save it as that") from None


def is_loaded(plugin: Plugin) -> bool:
    """Whether this very text of the plugin has been run in this process."""
    return _loaded.get(os.path.abspath(plugin.path)) == plugin.source


def load(plugins: Iterable[Plugin]) -> None:
    """Run each plugin, and give each name that it registers a checksum of its code and data."""
    for plugin in plugins:
        if not is_loaded(plugin):
            _load(os.path.abspath(plugin.path), plugin.source)


def _load(path: str, source: str) -> None:
    own_code.add(path)
    # A job has the text as it was submitted, which the file may no longer hold.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    module = ModuleType(f"nchlib_plugin_{len(_loaded)}_{Path(path).stem}")
    module.__file__, sys.modules[module.__name__] = path, module
    earlier = {key for key, origin in registry.origins.items() if origin.file != path}
    with blamed(), gathered(path, source) as inputs, registry.noting(path) as lines:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    if twice := sorted(lines.keys() & earlier):
        raise InputError(f"{_shown(path)}: another plugin has the {' '.join(twice[0])}; rename one")
    contents = sorted(map(_checksum, inputs))
    for key, line in lines.items():
        text = "\n".join([relevant_text(source, line), *contents])
        registry.origins[key] = registry.Origin(path, hashlib.sha256(text.encode()).hexdigest())
    _loaded[path] = source


def _checksum(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def blamed() -> Iterator[None]:
    """Turn an error from a plugin, or from code that it calls, into one that shows its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [(each.filename, each.lineno) for each in frames if each.filename in own_code]
        cause = str(error)
        if isinstance(error, SyntaxError) and _is_own(error.filename or ""):
            places, cause = [*places, (str(error.filename), error.lineno)], error.msg
        if not places or isinstance(error, MemoryError):
            raise
        cause = cause if isinstance(error, InputError) else f"{type(error).__name__}: {cause}"
        lines: list[str] = []
        for file, line in list(dict.fromkeys(reversed(places)))[:4]:
            lines.append(f"{_shown(file)}, line {line}: {'called here' if lines else cause}")
            lines.append(f"    {linecache.getline(file, line or 0).strip()}")
        raise InputError("\n".join(lines)) from None


def _is_own(file: str) -> bool:
    """Whether a file is the user's code.

    A module with a syntax error is never imported, so it is recognised by the folder it lies in.
    """
    return file in own_code or is_users(file, [os.path.dirname(each) for each in own_code])


def _shown(path: str) -> str:
    with suppress(ValueError):
        return str(Path(path).relative_to(Path.cwd()))
    return path
