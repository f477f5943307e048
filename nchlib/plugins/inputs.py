"""The user's modules and data that a plugin reads as it loads, on which its results depend."""

import ast
import gc
import importlib
import os
import sys
import traceback
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

# These open files in C, where Python's audit events do not reach.
BINARY_READERS = ("h5py", "netCDF4", "tables")
HDF5_OR_NETCDF = (b"\x89HDF", b"CDF", b"MATLAB 7.3")  # how such a file begins
MOST_LOOKS_AT_A_LINE = 200
_NOT_THE_USERS = ("site-packages", "dist-packages", "__pycache__", ".")  # how folders' names begin

own_code: set[str] = set()  # the plugins, and the user's modules that they import
_opened: list[set[tuple[str, str]]] = []  # while one is being loaded: each file, with its reader


@contextmanager
def gathered(plugin: str, source: str) -> Iterator[set[str]]:
    """Let a plugin import the modules beside it. The set has all its inputs once it is loaded."""
    _watch_python_files()
    folder, inputs = os.path.dirname(plugin), set[str]()
    if folder not in sys.path:
        sys.path.append(folder)  # for good, as its functions may import them later
    modules, path, writes_none = set(sys.modules), set(sys.path), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # which is told from its source only by size and second
    importlib.invalidate_caches()
    _opened.append(opened := set[tuple[str, str]]())
    project = _project_folders(folder)
    try:
        with _binary_files_seen(project) as binary:
            yield inputs
    finally:
        _opened.pop()
        sys.dont_write_bytecode = writes_none
        added = [os.path.abspath(entry) for entry in sys.path if entry not in path]
        for name in sys.modules.keys() - modules:
            file = getattr(sys.modules[name], "__file__", None)
            if isinstance(file, str) and is_users(file := os.path.abspath(file), project + added):
                inputs.add(file)
                del sys.modules[name]  # so that the next plugin to import it counts it too
        inputs |= _named_in(source, [folder, *added, *_searched_within(project)], set())
        own_code.update(inputs)
    # What a library reads as it is imported depends on whether it has been imported already.
    read = {file for file, reader in opened if reader in own_code}
    inputs.update(file for file in read if is_users(file, project))
    # The system names these with all links followed, so one in the project may seem to lie outside.
    known = {*map(os.path.realpath, inputs)}
    inputs.update(file for file in binary - known if "site-packages" not in Path(file).parts)


def is_users(file: str, folders: Collection[str]) -> bool:
    """In one of these, and neither part of an installed package nor a cache."""
    path, installed = Path(file), (Path(os.__file__).parent, Path(__file__).parents[1])
    if any(map(path.is_relative_to, installed)):
        return False
    below = [path.relative_to(each).parts for each in folders if path.is_relative_to(each)]
    parts = min(below, key=len, default=())
    if not parts or "site-packages" in path.parts:
        return False
    return not any(part.startswith(_NOT_THE_USERS) for part in parts) and path.is_file()


def _project_folders(folder: str) -> list[str]:
    """Under `snakemake --directory`, the working directory is not the one that holds config/."""
    parent = Path(folder).parent
    is_project = Path(folder).name == "config" or (parent / "Snakefile").is_file()
    return [folder, os.getcwd(), *[str(parent)] * is_project]


def _searched_within(project: list[str]) -> list[str]:
    """The folders on Python's path that lie in the project, such as its lib/.

    The project's own folder is left out, since only Snakemake has that on its path, and no job.
    """
    entries = {os.path.abspath(entry) for entry in sys.path} - {*project}
    inside = (entry for entry in entries if any(map(Path(entry).is_relative_to, project)))
    return [entry for entry in inside if not Path(entry).is_relative_to(sys.prefix)]


def _named_in(source: str | bytes, folders: list[str], found: set[str]) -> set[str]:
    """The modules there that this code names, also inside functions, and those that they name."""
    names = []
    with suppress(SyntaxError, ValueError):  # which importing it will show
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                names.append(node.module)
    for name in {name.partition(".")[0] for name in names}:
        for folder in map(Path, folders):
            for file in (folder / f"{name}.py", *(folder / name).rglob("*.py")):
                if str(file) not in found and is_users(str(file), [str(folder)]):
                    found.add(str(file))
                    _named_in(file.read_bytes(), folders, found)
    return found


@cache
def _watch_python_files() -> None:
    def hook(event: str, details: tuple[Any, ...]) -> None:
        is_read = _opened and event == "open" and not details[2] & (os.O_WRONLY | os.O_RDWR)
        if is_read and isinstance(details[0], str | os.PathLike):
            _opened[-1].add((os.path.abspath(details[0]), _reader()))

    sys.addaudithook(hook)


def _reader() -> str:
    """The file of the module whose loading opens a file just now."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == "linecache":
            return os.path.abspath(frame.f_code.co_filename)
    return ""


@contextmanager
def _binary_files_seen(project: list[str]) -> Iterator[set[str]]:
    """The HDF5 and NetCDF files that are opened meanwhile.

    Only the operating system knows of them, and only while they are open. So it is asked at each
    line of the user's code, and whenever one of the libraries that read them is called.
    """
    seen: set[str] = set()
    looks: Counter[tuple[str, int]] = Counter()
    is_own = cache(lambda file: file in own_code or is_users(os.path.abspath(file), project))

    def on_line(frame: FrameType, event: str, _: Any) -> Any:
        looks[place := (frame.f_code.co_filename, frame.f_lineno)] += 1
        if looks[place] <= MOST_LOOKS_AT_A_LINE:
            seen.update(_open_files())
        return on_line

    def on_call(frame: FrameType, event: str, _: Any) -> Any:
        if (package := _package(frame)) in BINARY_READERS and _package(frame.f_back) != package:
            seen.update(_open_files())
        return on_line if is_own(frame.f_code.co_filename) else None

    before, tracer, collects = _open_files(), sys.gettrace(), gc.isenabled()
    gc.disable()  # a file that is read in one line and dropped then stays open until the next
    sys.settrace(on_call)
    try:
        yield (found := set[str]())
    finally:
        sys.settrace(tracer)
        if collects:
            gc.enable()
    found.update(filter(_is_binary_data, seen - before))


def _package(frame: FrameType | None) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0] if frame else ""


def _open_files() -> set[str]:
    if sys.modules.keys().isdisjoint(BINARY_READERS):
        return set()
    return {file.path for file in importlib.import_module("psutil").Process().open_files()}


def _is_binary_data(file: str) -> bool:
    with suppress(OSError), open(file, "rb") as stream:
        return stream.read(16).startswith(HDF5_OR_NETCDF)
    return False
