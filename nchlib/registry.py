"""The names that a case accepts, and users' additions to them."""

import importlib
import pkgutil
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from nchlib.errors import InputError, excerpt

Entry = TypeVar("Entry")


class Registry(Mapping[str, Entry]):
    """Filled on first use, by importing `home` and every file in it, which add what they define.

    An entry of the user's `own` wins over one that is built in.
    """

    def __init__(self, home: str) -> None:
        self._home = home
        self._added: dict[str, Entry] = {}
        self._filled = False
        self.own: dict[str, Entry] = {}

    def add(self, name: str) -> Callable[[Any], Any]:
        return lambda entry: self._added.setdefault(name, entry)

    def _entries(self) -> dict[str, Entry]:
        if not self._filled:
            folder = getattr(importlib.import_module(self._home), "__path__", [])
            for module in pkgutil.iter_modules(folder):
                importlib.import_module(f"{self._home}.{module.name}")
            self._filled = True
        return self._added

    def __getitem__(self, name: str) -> Entry:
        return self.own[name] if name in self.own else self._entries()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._entries().keys() | self.own))

    def __len__(self) -> int:
        return len(self._entries().keys() | self.own)


kernels: Registry[Any] = Registry("nchlib.kernels.builtin")
readers: Registry[Any] = Registry("nchlib.initial.readers")  # by suffix
schemes: Registry[Any] = Registry("nchlib.schemes")
geometries: Registry[Any] = Registry("nchlib.geometry")
terms: Registry[Any] = Registry("nchlib.terms")  # by the key that turns each on
# A user's kernel wins over any that was built in after these.
RESERVED_KERNELS = ("bump", "exponential", "gaussian", "local", "top_hat")
BUILTIN_POTENTIALS = ("double_well", "flory_huggins")

Profile = Callable[[Any, float], Any]
Pointwise = Callable[[Any], Any]

user_kernels: dict[str, Profile] = {}
user_potentials: dict[str, tuple[Pointwise, Pointwise]] = {}


class Origin(NamedTuple):
    file: str
    checksum: str  # of the code that the addition depends on


Addition = tuple[str, str]  # such as ("kernel", "ring")
origins: dict[Addition, Origin] = {}  # of those that plugins made
_noted: list[tuple[str, dict[Addition, int]]] = []


def geometry_kind(keys: Mapping[str, Any]) -> Any:
    """The subclass of `Geometry` that a case with these keys has."""
    return next((kind for kind in geometries.values() if kind.applies_to(keys)), geometries["box"])


def terms_of(keys: Mapping[str, Any]) -> list[Any]:
    """A new `Term` for each one that a case turns on, by a key or else by a parameter."""
    values = {name: keys.get(name, (keys["parameters"] or {}).get(name)) for name in terms}
    return [terms[name](name, value) for name, value in values.items() if value]


def register_kernel(name: str, profile: Profile) -> None:
    """Make `kernel=name` mean the radial kernel J(r) = profile(r, delta).

    `profile` takes an array of distances. It must be integrable and fade with distance, and with
    `flux: nonlocal` be non-negative. Unless `kernel_scaling` says otherwise, its amplitude does
    not matter: the second moment is scaled to 2d.

    >>> register_kernel("ring", lambda r, delta: r**2 * np.exp(-((r / delta) ** 2)))
    """
    user_kernels[new_name("kernel", name, RESERVED_KERNELS, profile)] = profile


def register_potential(name: str, energy: Pointwise, derivative: Pointwise) -> None:
    """Make `potential=name` mean F = energy(phi) with F' = derivative(phi).

    Both take and return arrays. A run checks one against the other before it starts.

    >>> register_potential("cosine", lambda p: np.cos(np.pi * p) / 8,
    ...                    lambda p: -np.pi * np.sin(np.pi * p) / 8)
    """
    name = new_name("potential", name, BUILTIN_POTENTIALS, energy, derivative)
    user_potentials[name] = (energy, derivative)


def new_name(kind: str, name: str, builtin: Iterable[str], *functions: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError(f"name {excerpt(name)}: use lower-case letters, digits and underscores")
    if name.replace("_", "") in (taken.replace("_", "") for taken in builtin):
        raise InputError(f"name {excerpt(name)} is built in; choose another")
    if not all(map(callable, functions)):
        raise InputError(f"{kind} {excerpt(name)}: give the function itself, without calling it")
    origins.pop((kind, name), None)
    for file, lines in _noted[-1:]:
        stack = traceback.walk_stack(sys._getframe())
        lines[kind, name] = [line for frame, line in stack if frame.f_code.co_filename == file][-1]
    return name


@contextmanager
def noting(file: str) -> Iterator[dict[Addition, int]]:
    """What is registered meanwhile, with the top-level line of this file that does it."""
    _noted.append((file, {}))
    try:
        yield _noted[-1][1]
    finally:
        _noted.pop()


def checksum_of(kind: str, name: str) -> str | None:
    return origins[kind, name].checksum if (kind, name) in origins else None
