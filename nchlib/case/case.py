"""The case: one flat, validated mapping that says everything about a run."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, ValidationError
from pydantic_core import to_jsonable_python

from nchlib import registry
from nchlib.case.array_input import ArrayInput, given_in_python
from nchlib.case.conflicts import conflicts
from nchlib.case.initial_keys import FOLDER, is_field_file, suffix_of
from nchlib.case.keys import EXECUTION_KEYS, METHOD_KEYS, Keys, accuracy_drives
from nchlib.case.named_keys import read_parameters
from nchlib.case.phases import default_beta
from nchlib.case.values import number, spelling
from nchlib.case.yamlio import read_mapping, to_yaml
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.formulas.formula import Formula, bound

_DEFAULTS_BESIDE_STEPS = {"scheme": "bdf2", "accuracy": 2e-2}
_DEFAULTS_WITHOUT_STEPS = {"scheme": "implicit", "accuracy": 1e-3}


class Case(Keys):
    """One run of  phi_t = -M G mu,  mu = epsilon^2 L phi + F'(phi).

    Numbers may be written as arithmetic, such as "sqrt(0.1)". Bad input raises `InputError`.
    A case is immutable and resolved: keys whose defaults depend on others, such as `delta`,
    `dt` and `beta`, hold the values that the run will use.
    `replace` makes a changed copy.

    `initial` may also be an array indexed [x, y, z], a DataArray, or a function of the coordinates.

    >>> Case(epsilon=0.05, initial="random", t_end=1)
    """

    _given: dict[str, Any] = PrivateAttr()
    _requested_dt: float | None = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
        given = _with_parameters_gathered(canonical_keys(keys))
        for derived in ("delta", "snapshots", "beta", *_DEFAULTS_BESIDE_STEPS):
            if given.get(derived, ...) is None:
                del given[derived]
        start: dict[str, Any] = {"initial": "exact"} if given.get("exact") is not None else {}
        if start and given.get("initial", ...) is None:
            del given["initial"]
        read: dict[str, Any] = {"parameters": _parameters(given)}
        if in_python := given_in_python(given.get("initial")):
            given["initial"], read["initial"] = in_python, in_python.word
        try:
            super().__init__(**start | given | read)
        except ValidationError as error:
            raise InputError("\n".join(_explain(error, parameter_names(given)))) from None
        self._given = given
        for key, value in _defaults_of_stepping(self.__dict__).items():
            self.__dict__[key] = self.__dict__[key] or value
        if problems := list(conflicts(self)):
            raise InputError("\n".join(problems))
        self._resolve()

    def _resolve(self) -> None:
        resolved = self.__dict__  # frozen from here on
        resolved["delta"] = self.delta or self.epsilon
        resolved["snapshots"] = self.snapshots or (0.0, self.t_end)
        if self.solver == "auto":
            resolved["solver"] = registry.geometry_kind(resolved).solvers[0]
        if self.beta is None:
            resolved["beta"] = default_beta(self)
        if self.tol is None and not accuracy_drives(self):
            asked = self.dt
            resolved["steps"] = self.steps or steps_to_cover(self.t_end, resolved["dt"])
            resolved["dt"] = self.t_end / resolved["steps"]
            if asked is not None and not math.isclose(asked, resolved["dt"], rel_tol=1e-9):
                self._requested_dt = asked

    def __eq__(self, other: object) -> bool:
        same_keys = isinstance(other, Case) and self.__dict__ == other.__dict__
        return same_keys and given_field(self) == given_field(other)  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], /, **changes: Any) -> Self:
        """Read a YAML case, whose `initial` file, if any, is relative to it."""
        path = Path(path)
        keys = read_mapping(path)
        try:
            if "studies" in keys:
                raise InputError("this is a config of studies; run it with snakemake")
            return cls(**merged(anchored(keys, path.parent), changes))
        except InputError as error:
            raise error.within(str(path)) from None

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some keys changed; what was derived from them follows."""
        return type(self)(**merged(self._given, changes))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `replace`; pydantic's own would neither check nor resolve the changes."""
        return self.replace(**update or {})

    def to_dict(self) -> dict[str, Any]:
        """Every key, resolved, as plain lists and scalars."""
        return self.model_dump(mode="json")

    def to_yaml(self) -> str:
        """Every key, resolved: enough to run the case again."""
        return to_yaml(self.to_dict())


_DEFAULTS = {
    key: to_jsonable_python(field.default)
    for key, field in Case.model_fields.items()
    if not field.is_required()
}
# These were once the only defaults. Digests go on leaving them out, so that none has changed.
_DEFAULTS |= {"scheme": "bdf2", "beta": 2.0}


def parameter_names(keys: Mapping[str, Any]) -> dict[str, str]:
    """Of a case as it is written: each under its spelling as a key."""
    written = keys.get("parameters")
    names = written if isinstance(written, Mapping) else {}
    return {spelling(name): name for name in names if spelling(name) not in Case.model_fields}


def _with_parameters_gathered(given: dict[str, Any]) -> dict[str, Any]:
    """A parameter's bare name changes it."""
    names = parameter_names(given)
    changed = {names[key]: given.pop(key) for key in names.keys() & given.keys()}
    return given | {"parameters": {**given["parameters"], **changed}} if changed else given


def _parameters(given: Mapping[str, Any]) -> Any:
    if given.get("parameters") is None:
        return None
    known = {}
    with suppress(InputError):  # epsilon may itself be written in the parameters
        known["epsilon"] = number(given.get("epsilon"))
    try:
        return read_parameters(given["parameters"], known, Case.model_fields)
    except InputError as error:
        raise error.within("parameters") from None


def _defaults_of_stepping(keys: Mapping[str, Any]) -> dict[str, Any]:
    named = any(keys.get(key) for key in ("dt", "steps", "tol"))
    return _DEFAULTS_BESIDE_STEPS if named else _DEFAULTS_WITHOUT_STEPS


def steps_to_cover(span: float, dt: float) -> int:
    """The fewest equal steps that are no longer than `dt`, rounding aside."""
    return max(1, math.ceil(span / dt * (1 - 1e-10)))


def formula_of(case: Case, text: str, variables: tuple[str, ...]) -> Formula:
    """A formula in these variables, with the case's epsilon, delta and parameters put in."""
    numbers = {"epsilon": case.epsilon, "delta": case.delta, **(case.parameters or {})}
    return bound(text, variables, numbers)


def requested_dt(case: Case) -> float | None:
    """The `dt` that was asked for, if it had to shrink to divide `t_end`."""
    return case._requested_dt


def given_field(case: Case) -> ArrayInput | None:
    return initial if isinstance(initial := case._given.get("initial"), ArrayInput) else None


def written_keys(case: Case) -> dict[str, Any]:
    """As they were given, before defaults and arithmetic."""
    return dict(case._given)


def chosen_keys(resolved: Mapping[str, Any]) -> dict[str, Any]:
    """What decides a run's numbers, less defaults, so that a key added later changes nothing."""
    defaults = _DEFAULTS | {"accuracy": _defaults_of_stepping(resolved)["accuracy"]}
    return {
        key: value
        for key, value in resolved.items()
        if key not in EXECUTION_KEYS and value != defaults.get(key)
    }


def sufficient_keys(case: Case) -> dict[str, Any]:
    """The chosen keys, and any that would come out otherwise if they were left out."""
    resolved = case.to_dict()
    derived = _defaults_of_stepping(resolved) | {"beta": default_beta(case)}
    return chosen_keys(resolved) | {k: resolved[k] for k, v in derived.items() if resolved[k] != v}


def problem_keys(case: Case) -> dict[str, Any]:
    """Which problem a case solves, whatever its method."""
    return {key: value for key, value in case.to_dict().items() if key not in METHOD_KEYS}


def canonical_keys(keys: Mapping[Any, Any]) -> dict[str, Any]:
    """Keys in their canonical spelling, with `none` read as no value."""
    result = {}
    for key, value in keys.items():
        if (name := spelling(key)) in result:
            raise InputError(f"{name}: given twice; keep one")
        is_none = isinstance(value, str) and value.strip().lower() in ("none", "null")
        result[name] = None if is_none else value
    return result


def merged(base: Mapping[Any, Any], changes: Mapping[Any, Any]) -> dict[str, Any]:
    """`base` with `changes`, where a new way to fix the step withdraws the old one."""
    base, changes = canonical_keys(base), canonical_keys(changes)
    given = {key for key, value in changes.items() if value is not None}
    withdrawn = set(parameter_names(changes))
    if "steps" in given:
        withdrawn |= {"dt", "tol"}
    if "tol" in given and base.get("tol") is None:
        withdrawn |= {"dt", "steps"}
    if "dt" in given or ("t_end" in given and base.get("dt") is not None):
        withdrawn.add("steps")
    return {key: value for key, value in base.items() if key not in withdrawn} | changes


def anchored(keys: Mapping[Any, Any], folder: Path) -> dict[str, Any]:
    """The keys, with an `initial` file taken relative to `folder`."""
    keys = canonical_keys(keys)
    if is_field_file(initial := keys.get("initial")):
        ending = FOLDER * (suffix_of(str(initial)) == FOLDER)
        keys["initial"] = f"{folder / os.path.expanduser(str(initial).strip())}{ending}"
    return keys


def unknown_key(key: str, parameters: Iterable[str] = ()) -> str:
    if key == "plugins":
        return "plugins: is no key of a case; put it at the top of a config, or use --plugin FILE"
    return f"{key}: unknown key; {suggestion(key, [*parameters, *Case.model_fields])}"


def _explain(error: ValidationError, parameters: Iterable[str]) -> list[str]:
    messages: list[str] = []
    for problem in error.errors():
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            messages.insert(0, unknown_key(key, parameters))
        elif problem["type"] == "missing":
            about = str(Case.model_fields[key].description)
            messages.append(f"{key}: missing; add it. {about}")
        elif problem["type"] == "value_error":
            messages.append(f"{key}: {problem['ctx']['error']}")
        else:
            wanted = problem["msg"].replace("Input should be", "must be").split(",")[0]
            wanted = wanted.replace("a valid boolean", "true or false")
            messages.append(f"{key}: {wanted}, not {excerpt(problem['input'])}")
    return messages
