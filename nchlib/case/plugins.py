"""Users' Python files, which register kernels, potentials, schemes and analyses.

They are loaded only where a config or a command line names them.
"""

import ast
import hashlib
import importlib.util
import linecache
import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from nchlib.case import registry
from nchlib.case.relevance import relevant_text
from nchlib.errors import InputError

MAX_BYTES = 2**22


class Plugin(NamedTuple):
    path: str
    source: str


_loaded: dict[str, str] = {}  # sources, by absolute path
_own_files: set[str] = set()  # those, and the modules beside them that they import
_opened: list[set[tuple[str, str]]] = []  # while one is being loaded: each file, with its reader


def read_plugin(path: Path) -> Plugin:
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
    return _loaded.get(os.path.abspath(plugin.path)) == plugin.source


def load(plugins: Iterable[Plugin]) -> None:
    """Carry each out, and note for all that it registers a checksum of the code behind that."""
    for plugin in plugins:
        if not is_loaded(plugin):
            _load(os.path.abspath(plugin.path), plugin.source)


def _load(path: str, source: str) -> None:
    _own_files.add(path)
    # A job has the text as it was submitted, which the file may no longer hold.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    module = ModuleType(f"nchlib_plugin_{len(_loaded)}_{Path(path).stem}")
    module.__file__, sys.modules[module.__name__] = path, module
    earlier = {key for key, origin in registry.origins.items() if origin.file != path}
    with blamed(), _surroundings(os.path.dirname(path)) as inputs, registry.noting(path) as lines:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    if twice := sorted(lines.keys() & earlier):
        raise InputError(f"{_shown(path)}: another plugin has the {' '.join(twice[0])}; rename one")
    _own_files.update(later := _imported_from(Path(path).parent, source, set()))
    inputs |= later
    contents = sorted(hashlib.sha256(Path(each).read_bytes()).hexdigest() for each in inputs)
    for key, line in lines.items():
        text = "\n".join([relevant_text(source, line), *contents])
        registry.origins[key] = registry.Origin(path, hashlib.sha256(text.encode()).hexdigest())
    _loaded[path] = source


def _imported_from(folder: Path, source: str | bytes, found: set[str]) -> set[str]:
    """The modules there that this code names, also inside functions, and those that they name."""
    names = []
    with suppress(SyntaxError, ValueError):  # which importing it will show
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.append(node.module)
    for name in {name.partition(".")[0] for name in names}:
        for file in (folder / f"{name}.py", *(folder / name).rglob("*.py")):
            if str(file) not in found and _is_users(str(file), [str(folder)]):
                found.add(str(file))
                _imported_from(folder, file.read_bytes(), found)
    return found


@cache
def _watch_files() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        is_read = _opened and event == "open" and not details[2] & (os.O_WRONLY | os.O_RDWR)
        if is_read and isinstance(details[0], str | os.PathLike):
            _opened[-1].add((os.path.abspath(details[0]), _reader()))

    sys.addaudithook(hook)


def _reader() -> str:
    """The file of the module whose loading opens a file just now."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == "linecache":
            return frame.f_code.co_filename
    return ""


@contextmanager
def _surroundings(folder: str) -> Iterator[set[str]]:
    """Lets a plugin import the modules beside it, and gathers those and the data that it reads."""
    _watch_files()
    inputs: set[str] = set()
    before, writes_none = set(sys.modules), sys.dont_write_bytecode
    _opened.append(opened := set[tuple[str, str]]())
    if folder not in sys.path:
        sys.path.append(folder)  # for good, as its functions may import them later
    sys.dont_write_bytecode = True  # which is told from its source only by size and second
    importlib.invalidate_caches()
    try:
        yield inputs
    finally:
        _opened.pop()
        sys.dont_write_bytecode = writes_none
        for name in sys.modules.keys() - before:
            if _is_users(file := getattr(sys.modules[name], "__file__", None) or "", [folder]):
                _own_files.add(file)
                inputs.add(file)
                del sys.modules[name]  # so that the next plugin to import it counts it too
        # What a library reads as it is imported depends on whether it has been already.
        read = {file for file, reader in opened if reader in _own_files}
        inputs.update(file for file in read if _is_users(file, [folder, os.getcwd()]))


def _is_users(file: str, folders: list[str]) -> bool:
    """In one of these, and neither part of an installed package nor a cache."""
    path = Path(file)
    if any(
        path.is_relative_to(each) for each in (Path(os.__file__).parent, Path(__file__).parents[1])
    ):
        return False
    below = next((path.relative_to(f).parts for f in folders if path.is_relative_to(f)), None)
    foreign = ("site-packages", "dist-packages", "__pycache__", ".")
    return bool(below) and not any(p.startswith(foreign) for p in below or ()) and path.is_file()


@contextmanager
def blamed() -> Iterator[None]:
    """Make an error that arises in a plugin, or in what that calls, show the plugin's line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [(each.filename, each.lineno) for each in frames if each.filename in _own_files]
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
    """A module that cannot be compiled never comes to be imported, so it counts by its folder."""
    return file in _own_files or _is_users(file, [os.path.dirname(each) for each in _own_files])


def _shown(path: str) -> str:
    with suppress(ValueError):
        return str(Path(path).relative_to(Path.cwd()))
    return path
