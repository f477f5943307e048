"""The initial field of a case: building it, checking it, and its checksum."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nchlib.case.array_input import STORED_AS, WORDS
from nchlib.case.case import Case, formula_of, given_field, written_keys
from nchlib.case.identity import file_checksum
from nchlib.case.initial_keys import MAP_VARIABLES, is_field_file
from nchlib.case.key_types import INITIAL_VARIABLES
from nchlib.case.keys import starts_from_noise
from nchlib.clock import late_import, untimed
from nchlib.equation.equation import Equation
from nchlib.errors import InputError
from nchlib.formulas.formula import evaluate
from nchlib.geometry.geometry import Geometry, geometry_of
from nchlib.grid import Array
from nchlib.initial.wall_jumps import array_jump_warnings, formula_jump_warnings
from nchlib.parallel.partition import slabs
from nchlib.parallel.ranks import ALONE, Ranks

LARGEST_VALUE = 1e15


class Start(NamedTuple):
    """An initial field on this rank's rows, and the warnings about it."""

    field: Array
    doubts: list[str]


def initial_field(equation: Equation) -> Array:
    """The field of `start_of`, without its warnings."""
    return start_of(equation).field


def start_of(equation: Equation) -> Start:
    """Build the field that the key `initial` describes, and add `initial_noise` to it.

    Raises `InputError` if the equation cannot start from it, for example because the potential is
    not finite there, or the mobility is nowhere positive.
    """
    case, grid = equation.case, equation.geometry
    if case.exact is not None:
        equation.require_finite(equation.exact(0.0), "exact", "its value at t = 0")
    doubts: list[str] = []
    if case.initial == "random":
        field = _noise(grid, case.seed, case.phi_b)
        field += case.phi_a
    elif case.initial == "exact":
        field = equation.exact(0.0)
        doubts = formula_jump_warnings(equation, str(case.exact), "`exact` at t = 0")
    elif is_field_file(case.initial):
        field, doubts = _from_file(case, grid)
    elif case.initial in WORDS:
        field, doubts = _from_python(case, grid)
    else:
        field = equation.sample(equation.formula(case.initial, INITIAL_VARIABLES))
        doubts = formula_jump_warnings(equation, case.initial, "the formula")
    if case.initial_noise:
        field += _noise(grid, case.seed, case.initial_noise)
    equation.require_finite(field, "initial", "the field")
    _check_range(field, equation)
    for term in equation.terms:
        term.require_valid_start(equation, field)
    if equation.flux.mobility_varies:
        equation.require_finite(
            mobility := equation.flux.mobility_at(field), "mobility", "its value"
        )
        if not grid.extremes(mobility)[1] > 0:
            raise InputError("mobility: is nowhere positive on the initial field; correct it")
    return Start(field, [*doubts, *_unused_key_warnings(case)])


def _noise(grid: Geometry, seed: int, amplitude: float) -> Array:
    """`amplitude` times r, where r is uniform in [-1, 1] and then shifted to a mean of zero."""
    field = grid.uniform_noise(seed, -1, 1)
    field -= grid.integrate(field) / grid.volume
    field *= amplitude
    return field


def _unused_key_warnings(case: Case) -> Iterator[str]:
    """Warn if `phi_a` or `phi_b` is set although `initial` is not `random`."""
    written = written_keys(case)
    is_resolved = "log_cutoff" in written  # a stored case lists every key, even unused ones
    idle = [
        key
        for key in ("phi_a", "phi_b")
        if getattr(case, key) != Case.model_fields[key].default
        or (key == "phi_b" and key in written and not is_resolved)
    ]
    if case.initial != "random" and (idle := [key for key in idle if getattr(case, key)]):
        yield (
            f"{' and '.join(idle)}: ignored unless `initial` is `random`; add noise to another "
            "field by `initial_noise`, and a mean in its formula or `initial_map`"
        )


def is_tied_to_grid(case: Case) -> bool:
    """Whether the initial field exists only as values on this grid, as noise and files do.

    A run on another grid must then interpolate it to start from the same field. A formula or a
    function can be evaluated again instead.
    """
    given = given_field(case)
    is_array = case.initial in WORDS and not (given and given.function)
    return starts_from_noise(case) or is_field_file(case.initial) or is_array


def laid_out(case: Case, grid: Geometry) -> Case:
    """The case, with any array or function from Python replaced by its values on the grid.

    A run stores the field in this form. The keys that have been applied to it are cleared, so that
    they are not applied twice.
    """
    if case.initial not in WORDS:
        return case
    field, doubts = _from_python(case, grid)
    given: Any = given_field(case)
    done = {"initial_index": None, "initial_map": None, "resample": False}
    return case.replace(initial=replace(given, values=field, doubts=tuple(doubts)), **done)


def initial_checksum(case: Case, ranks: Ranks = ALONE) -> str | None:
    """The SHA-256 of the initial file or array, or None if the keys alone define the field.

    An array or function must have been through `laid_out`.
    """
    if given := given_field(case):
        checksum = hashlib.sha256()
        for _, rows in geometry_of(case, ranks).local.stream(given.values):
            checksum.update(np.ascontiguousarray(rows).data)
        return ranks.on_root(checksum.hexdigest)
    if not is_field_file(case.initial):
        return None
    try:
        with untimed():
            return ranks.on_root(lambda: file_checksum(case.initial))
    except OSError as error:
        raise InputError(
            f"initial: {case.initial}: {error.strerror}; "
            "a path is relative to the file that names it"
        ) from None


def _fitting_options(case: Case, grid: Geometry) -> dict[str, Any]:
    """The options that files and arrays share, with `initial_map` made into a function."""
    mapping: Callable[[Array], Array] | None = None
    if case.initial_map is not None:
        formula = formula_of(case, case.initial_map, MAP_VARIABLES)
        mapping = lambda values: evaluate(formula, {"value": values})  # noqa: E731
    options = {"index": case.initial_index, "mapping": mapping, "resample": case.resample}
    return options | {"check": partial(array_jump_warnings, case, grid)}


def _from_file(case: Case, grid: Geometry) -> Start:
    read_field, path = late_import("nchlib.initial.files").read_field, Path(case.initial)
    options = _fitting_options(case, grid) | {
        "variable": case.initial_variable,
        "time": case.initial_time,
    }
    try:
        with untimed():
            field, doubts = read_field(path, grid, **options)
    except InputError as error:
        raise error.within("initial") from None
    if case.initial_variable == STORED_AS:  # a run's own start is sound, whatever its verdict
        doubts = []
    return Start(field, [f"initial: {path.name} {doubt}" for doubt in doubts])


def _from_python(case: Case, grid: Geometry) -> Start:
    read_given, given = late_import("nchlib.initial.array_input").read_given, given_field(case)
    try:
        with untimed():
            field, doubts = read_given(given, grid, **_fitting_options(case, grid))
    except InputError as error:
        raise error.within("initial") from None
    if given and given.doubts is not None:
        return Start(field, [*given.doubts])
    return Start(field, [f"initial: the {case.initial.strip('<>')} {doubt}" for doubt in doubts])


def _check_range(field: Array, equation: Equation) -> None:
    """Refuse a field that is too large for the potential, or at which F or F' is not finite."""
    case, potential, (low, high) = (
        equation.case,
        equation.potential,
        equation.geometry.extremes(field),
    )
    limit = 1.0 if case.potential == "flory_huggins" else LARGEST_VALUE
    if max(-low, high) > limit:
        raise InputError(
            f"initial: runs from {low:.6g} to {high:.6g}, but `potential: {case.potential}` "
            f"needs |phi| <= {limit:g}; rescale the field"
        )
    for slab in slabs(field.shape):
        energy, slope = potential(field[slab])
        if (broken := ~(np.isfinite(energy) & np.isfinite(slope))).any():
            raise InputError(
                f"potential: F or F' is not finite at phi = {field[slab][broken][0]:.6g}, which "
                "the initial field takes; change `initial` or `potential`"
            )
