"""Finding the user's modules and data that a plugin reads as it loads.

Their checksums become part of what a run is known by, so that a run is solved again when one of
them changes. Snakemake and each of its jobs load the plugin anew, and must all find the same files.
"""

import ast
import gc
import importlib
import importlib.machinery
import inspect
import os
import sys
import traceback
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from nchlib.errors import InputError

HDF5_READERS = ("h5py", "netCDF4", "tables")
HDF5_OR_NETCDF = (b"\x89HDF", b"CDF", b"MATLAB 7.3")  # how such a file begins
MOST_LOOKS_AT_A_LINE = 200  # so that a long loop in a plugin is not slowed down
# Passing a file's name to these tells nothing of whether the file is read.
PATH_HANDLERS = ("pathlib", "posixpath", "genericpath", "os")
_FOREIGN_FOLDERS = ("site-packages", "dist-packages", "__pycache__", ".")  # how their names begin

own_code: set[str] = set()  # the files of the plugins, and of the user's modules that they import
_watches: list["_Watch"] = []  # one while a plugin is being loaded


@contextmanager
def gathered(plugin: str, source: str) -> Iterator[set[str]]:
    """Load a plugin within this. The set then holds the files of its modules and of its data."""
    folder, inputs = os.path.dirname(plugin), set[str]()
    if folder not in sys.path:
        sys.path.append(folder)  # for good, since its functions may import from there later
    modules, path = set(sys.modules), set(sys.path)
    importlib.invalidate_caches()
    project = _project_folders(folder)
    try:
        with _writing_no_bytecode(), _Watch(project).watching() as watch:
            yield inputs
    finally:
        added = [os.path.abspath(entry) for entry in sys.path if entry not in path]
        imported = _take_out_modules(sys.modules.keys() - modules, project + added)
        inputs |= imported.keys() | _named_in(source, folder, _search_path(project, added), set())
        own_code.update(inputs)
    with _writing_no_bytecode():
        for file, module in imported.items():
            _require_current_bytecode(file, module)
    known = {*map(os.path.realpath, inputs)}
    inputs.update({os.path.realpath(file) for file in watch.data()} - known)


def is_users(file: str, folders: Collection[str]) -> bool:
    """Whether a file lies in one of these folders, and is no part of a package or of a cache."""
    path, installed = Path(file), (Path(os.__file__).parent, Path(__file__).parents[1])
    if any(map(path.is_relative_to, installed)):
        return False
    below = [path.relative_to(each).parts for each in folders if path.is_relative_to(each)]
    parts = min(below, key=len, default=())
    if not parts or "site-packages" in path.parts:
        return False
    return not any(part.startswith(_FOREIGN_FOLDERS) for part in parts) and os.path.isfile(path)


def _project_folders(folder: str) -> list[str]:
    """The plugin's folder, the working directory, and the folder that holds config/.

    The last two differ under `snakemake --directory`.
    """
    parent = Path(folder).parent
    is_project = Path(folder).name == "config" or (parent / "Snakefile").is_file()
    return [folder, os.getcwd(), *[str(parent)] * is_project]


def _take_out_modules(names: set[str], folders: list[str]) -> dict[str, ModuleType]:
    """Remove the user's modules from those imported, so that the next plugin counts them too."""
    found = {}
    for name in names:
        file = getattr(sys.modules[name], "__file__", None)
        if isinstance(file, str) and is_users(file := os.path.abspath(file), folders):
            found[file] = sys.modules.pop(name)
    return found


@contextmanager
def _writing_no_bytecode() -> Iterator[None]:
    """Keep Python from writing a .pyc, which a quick edit of its source could leave stale."""
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


def _require_current_bytecode(file: str, module: ModuleType) -> None:
    """Python trusts a .pyc if its source has the same size and was changed in the same second."""
    spec = module.__spec__
    if spec and spec.cached and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
        current = spec.loader.source_to_code(Path(file).read_bytes(), file)
        if spec.loader.get_code(spec.name) != current:
            raise InputError(f"{file}: Python ran an earlier version of it; delete {spec.cached}")


def _search_path(project: list[str], added: list[str]) -> set[str]:
    """The project's folders, and those on Python's path that lie within it or the plugin added."""
    entries = {os.path.abspath(entry) for entry in sys.path}
    inside = (entry for entry in entries if any(map(Path(entry).is_relative_to, project)))
    return {*project, *added, *(each for each in inside if not each.startswith(sys.prefix))}


def _named_in(source: str | bytes, beside: str, path: set[str], found: set[str]) -> set[str]:
    """The user's modules that this code imports, even inside a function, and those that they do.

    Of a package that lies `beside` the plugin, every file counts. Elsewhere only those named do.
    """
    names = set()
    with suppress(SyntaxError, ValueError):  # importing the module will report it
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    for parts in (name.split(".") for name in names):
        stems = [Path(f, *parts[:count]) for f in path for count in range(1, len(parts) + 1)]
        files = [file for stem in stems for file in (f"{stem}.py", f"{stem}/__init__.py")]
        for file in [*files, *map(str, Path(beside, parts[0]).rglob("*.py"))]:
            if file not in found and os.path.isfile(file) and is_users(file, path):
                found.add(file)
                _named_in(Path(file).read_bytes(), beside, path, found)
    return found


class _Watch:
    """Finds the data files that are read while one plugin loads. It has three ways to do so.

    1. Python's audit events tell of every file that Python itself or sqlite3 opens.
    2. A library that opens a file in C, as pyarrow does, is first given its name in a call.
    3. netCDF4 is compiled, so even that call is unseen. But the system knows which files are open,
       so it is asked at each line of the user's code, and at each call into such a library.
    """

    def __init__(self, project: list[str]) -> None:
        self._project = project
        self._read: set[tuple[str, str]] = set()  # each file, with the module that read it
        self._written: set[str] = set()
        self._passed: dict[str, int] = {}  # each file, with its time of change when it was named
        self._held_open: set[str] = set()
        self._looks: Counter[tuple[str, int]] = Counter()
        self._is_own = cache(
            lambda file: file in own_code or is_users(os.path.abspath(file), project)
        )

    @contextmanager
    def watching(self) -> Iterator["_Watch"]:
        """Watch for as long as the block runs."""
        _install_audit_hook()
        before, tracer, collects = _open_files(), sys.gettrace(), gc.isenabled()
        gc.disable()  # so that a file which is opened, read and dropped in one line stays open
        _watches.append(self)
        sys.settrace(self._on_call)
        try:
            yield self
        finally:
            sys.settrace(tracer)
            _watches.pop()
            self._held_open -= before
            if collects:
                gc.enable()

    def data(self) -> set[str]:
        """The files that were read. Call it once `own_code` has the plugin's modules."""
        # What a library reads as it is imported depends on whether it has been imported before.
        read = {file for file, reader in self._read if reader in own_code or not reader}
        read |= {f for f, time in self._passed.items() if _changed_at(f) == time} - self._written
        # The system names a file with all links followed, so it may seem to lie elsewhere.
        held = {f for f in self._held_open if "site-packages" not in Path(f).parts and _is_hdf5(f)}
        return held | {file for file in read if is_users(file, self._project)}

    def on_audit_event(self, event: str, details: tuple[Any, ...]) -> None:
        """Note a file that Python opens."""
        if event in ("open", "sqlite3.connect") and isinstance(details[0], str | os.PathLike):
            file = os.path.abspath(details[0])
            if event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
                self._written.add(file)
            else:
                self._read.add((file, _loading_module()))

    def _on_call(self, frame: FrameType, event: str, _: Any) -> Any:
        caller, package = frame.f_back, _package(frame)
        if package in HDF5_READERS and _package(caller) != package:
            self._held_open |= _open_files()
        if self._is_own(frame.f_code.co_filename):
            return self._on_line
        if caller and self._is_own(caller.f_code.co_filename) and package not in PATH_HANDLERS:
            for value in frame.f_locals.values():
                self._note_argument(value)
        return None

    def _note_argument(self, value: Any) -> None:
        if (
            isinstance(value, str | Path)
            and (suffix := os.path.splitext(value)[1])
            and suffix != ".py"
        ):
            # A folder with a suffix is a dataset, as in table.parquet.
            files = Path(value).rglob("*") if os.path.isdir(value) else [value]
            for file in map(os.path.abspath, files):
                if (time := _changed_at(file)) is not None:
                    self._passed.setdefault(file, time)

    def _on_line(self, frame: FrameType, event: str, _: Any) -> Any:
        self._looks[place := (frame.f_code.co_filename, frame.f_lineno)] += 1
        if self._looks[place] <= MOST_LOOKS_AT_A_LINE:
            self._held_open |= _open_files()
        return self._on_line


@cache
def _install_audit_hook() -> None:
    """Once for the process, since such a hook can never be removed."""

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if _watches:
            _watches[-1].on_audit_event(event, details)

    sys.addaudithook(hook)


def _loading_module() -> str:
    """The file of the module that is being loaded; empty in a thread of its own, as Zarr's is."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == "linecache":
            return os.path.abspath(frame.f_code.co_filename)
    return ""


def _package(frame: FrameType | None) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0] if frame else ""


def _changed_at(file: str) -> int | None:
    with suppress(OSError, ValueError):
        return os.stat(file).st_mtime_ns
    return None


def _open_files() -> set[str]:
    if sys.modules.keys().isdisjoint(HDF5_READERS):
        return set()
    return {file.path for file in importlib.import_module("psutil").Process().open_files()}


def _is_hdf5(file: str) -> bool:
    with suppress(OSError), open(file, "rb") as stream:
        return stream.read(16).startswith(HDF5_OR_NETCDF)
    return False
