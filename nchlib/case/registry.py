"""The names that `kernel` and `potential` accept, and users' additions to them."""

import re
from collections.abc import Callable
from typing import Any

from nchlib.errors import InputError, excerpt

BUILTIN_KERNELS = ("gaussian", "exponential", "top_hat", "bump", "local")
BUILTIN_POTENTIALS = ("double_well", "flory_huggins")

Profile = Callable[[Any, float], Any]
Pointwise = Callable[[Any], Any]

user_kernels: dict[str, Profile] = {}
user_potentials: dict[str, tuple[Pointwise, Pointwise]] = {}


def register_kernel(name: str, profile: Profile) -> None:
    """Make `kernel=name` mean the radial kernel J(r) = profile(r, delta), for this process.

    `profile` takes an array of distances. It must be non-negative and integrable, and fade with
    distance. Its amplitude does not matter: the second moment is scaled to 2d.

    >>> register_kernel("ring", lambda r, delta: r**2 * np.exp(-((r / delta) ** 2)))
    """
    user_kernels[_new_name(name, BUILTIN_KERNELS)] = profile


def register_potential(name: str, energy: Pointwise, derivative: Pointwise) -> None:
    """Make `potential=name` mean F = energy(phi) with F' = derivative(phi), for this process.

    Both take and return arrays. A run checks one against the other before it starts.

    >>> register_potential("cosine", lambda p: np.cos(np.pi * p) / 8,
    ...                    lambda p: -np.pi * np.sin(np.pi * p) / 8)
    """
    user_potentials[_new_name(name, BUILTIN_POTENTIALS)] = (energy, derivative)


def _new_name(name: str, builtin: tuple[str, ...]) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError(f"name {excerpt(name)}: use lower-case letters, digits and underscores")
    if name.replace("_", "") in (taken.replace("_", "") for taken in builtin):
        raise InputError(f"name {excerpt(name)} is built in; choose another")
    return name
