"""From a study's `sweep` and `pair` to axes, labels and the names of runs."""

import hashlib
import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args

from nchlib import registry
from nchlib.case import values
from nchlib.case.case import Case, canonical_keys, unknown_key
from nchlib.errors import InputError, excerpt
from nchlib.results.plan import Axis, Label

Columns = dict[str, list[Any]]  # keys that vary together, with their values as written

LONGEST_TOKEN = 24
LONGEST_NAME = 150


@cache
def _held(key: str) -> list[Any]:
    """The types and the words that a key can hold."""
    found: list[Any] = [Case.model_fields[key].annotation if key in Case.model_fields else float]
    for kind in found:
        found += get_args(kind)
    return found


def read_columns(sweep: Any, pair: Any, parameters: Mapping[str, str]) -> list[Columns]:
    """The groups of keys that make up the axes. A parameter goes by its own spelling."""
    if not isinstance(sweep, Mapping):
        raise InputError("sweep: expected `key: [values]` lines")
    groups: list[Any] = [{key: written} for key, written in canonical_keys(sweep).items()]
    groups += [pair] if isinstance(pair, Mapping) else values.as_list(pair)
    result: list[Columns] = []
    seen: set[str] = set()
    for group in filter(None, groups):
        if not isinstance(group, Mapping):
            raise InputError("pair: expected `key: [values]` lines, with lists of one length")
        columns = {
            parameters.get(key, key): _column(key, written, parameters)
            for key, written in canonical_keys(group).items()
        }
        if len({len(column) for column in columns.values()}) > 1:
            lengths = ", ".join(f"{key} has {len(column)}" for key, column in columns.items())
            raise InputError(f"pair: its lists must have one length, but {lengths}")
        if twice := seen & columns.keys():
            raise InputError(f"{min(twice)}: swept twice; keep it in one place")
        seen |= columns.keys()
        result.append(columns)
    return result


def _column(key: str, written: Any, parameters: Mapping[str, str]) -> list[Any]:
    if key not in Case.model_fields and key not in parameters:
        raise InputError(unknown_key(key, parameters))
    try:
        column = values.as_list(written)
    except InputError as error:
        raise error.within(key) from None
    if not column:
        raise InputError(f"{key}: has no values to sweep; list at least one")
    if int in _held(key) and isinstance(written, Mapping):
        return [round(value) for value in column]
    return [canonical_keys({key: value})[key] for value in column]


def label_of(key: str, value: Any) -> Label:
    """A value as tables and coordinates show it. The case, not this, judges whether it is valid."""
    if value is None or isinstance(value, bool):
        return value
    if bool in _held(key) and values.spelling(value) in values.SWITCHES:
        return values.SWITCHES[values.spelling(value)]
    if isinstance(value, Mapping):
        return json.dumps(value, default=str).replace('"', "")
    if values.is_list(value):
        return ("x" if key == "n" else " ").join(_text(key, item) for item in value)
    if str in _held(key) and float not in _held(key):
        models = (*registry.kernels, *registry.BUILTIN_POTENTIALS, "random", "manufactured")
        names = registry.schemes if key == "scheme" else models
        return values.find_choice(value, names) or str(value).strip()
    try:
        if int in _held(key):
            return values.integer(value)
        return value if type(value) is float else float(values.as_typed(values.number(value)))
    except InputError:
        choices = [word for word in _held(key) if isinstance(word, str)]
        return values.find_choice(value, [*choices, "auto"]) or str(value).strip()


def _text(key: str, value: Any) -> str:
    label = label_of(key, value)
    if values.is_list(value):
        return f"[{label}]"
    return f"{label:.10g}" if isinstance(label, float) else str(label).lower()


def make_axis(columns: Columns) -> Axis:
    """Keys that vary together go by the first of them whose values are all different."""
    keys = {key: [label_of(key, value) for value in column] for key, column in columns.items()}
    rows = [dict(zip(keys, row, strict=True)) for row in zip(*keys.values(), strict=True)]
    seen = set()
    for row in rows:
        if (name := run_name(row)) in seen:
            shown = ", ".join(excerpt(label) for label in row.values())
            raise InputError(f"{', '.join(keys)}: {shown} is listed twice, to ten digits; keep one")
        seen.add(name)
    for key, labels in keys.items():
        if len(keys) == 1 or (None not in labels and len(set(labels)) == len(labels)):
            return Axis(key, labels, keys)
    return Axis("_".join(keys), [run_name(row) for row in rows], keys)


def run_name(labels: Mapping[str, Label]) -> str:
    """Such as scheme-bdf2_steps-64. It depends on this run's values alone, not on the others."""
    tokens = [
        f"{key.lower()}-{_token(label)}" for key, label in labels.items() if label is not None
    ]
    name = "_".join(tokens) or "run"
    return name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}-{_digest(name)}"


def _token(label: Label) -> str:
    if not isinstance(label, str):
        return f"{label:.10g}".replace("+", "") if isinstance(label, float) else str(label).lower()
    safe = re.sub(r"[^a-z0-9_.]+", "_", label.lower()).strip("_.")[:LONGEST_TOKEN]
    return safe if safe == label else f"{safe}-{_digest(label)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
