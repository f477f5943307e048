"""Strict YAML: no duplicate keys, no surprising numbers, and bounded size."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from nchlib.case.text import read_text
from nchlib.errors import InputError, excerpt

MAX_BYTES = 2 * 2**20  # room for a resolved case with the most snapshots
MAX_NESTING = 20  # levels of lists and mappings
MAX_VALUES = 200_000  # counted with every alias expanded

_TAG = "tag:yaml.org,2002:"
_DECIMALS = {
    "int": r"[-+]?[0-9]{1,100}$",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$|[-+]?\.(inf|Inf|nan|NaN)$",
}


class _Loader(yaml.SafeLoader):
    """A safe loader that reads numbers only as decimals, and enforces the limits above."""

    # YAML 1.1 would read 010 as 8, 1:30 as 90, 2026-1-1 as a date and 1e-3 as text.
    yaml_implicit_resolvers: ClassVar[Any] = {  # type: ignore[misc]
        first: [pair for pair in pairs if pair[0].removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.nesting = 0
        self.sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Build a node as PyYAML does, checking its depth and its expanded size."""
        mark = self.peek_event().start_mark
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise _problem(f"nested deeper than the limit of {MAX_NESTING} levels", mark)
        node: Any = super().compose_node(parent, index)
        self.nesting -= 1
        if id(node) not in self.sizes:
            self.sizes[id(node)] = self._size_with_aliases_expanded(node)
        if self.sizes[id(node)] > MAX_VALUES:
            raise _problem(f"aliases expand past the limit of {MAX_VALUES:,} values", mark)
        return node

    def _size_with_aliases_expanded(self, node: yaml.Node) -> int:
        if isinstance(node, yaml.ScalarNode):
            return 1
        if node.end_mark is None:
            return MAX_VALUES + 1  # an alias to a collection that is still open contains itself
        children = node.value
        if isinstance(node, yaml.MappingNode):
            _refuse_duplicates(node)
            children = [value for _, value in node.value]
        return 1 + sum(self.sizes[id(child)] for child in children)


for _kind, _pattern in _DECIMALS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(_pattern), list("+-.0123456789"))
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def _problem(message: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=message, problem_mark=mark)


def _refuse_duplicates(mapping: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        name = str(key.value).strip().lower()
        if name in lines:
            message = f"duplicate key {excerpt(key.value)}, first on line {lines[name]}; keep one"
            raise _problem(message, key.start_mark)
        lines[name] = key.start_mark.line + 1


def parse_yaml(text: str, origin: str) -> Any:
    """Parse YAML text. An error is raised as an `InputError` that names `origin` and the line."""
    # Text pasted from a web page or a PDF brings no-break spaces, which YAML takes for letters.
    text = re.sub(r"[ \t]+$", "", text.replace("\N{NO-BREAK SPACE}", " "), flags=re.MULTILINE)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = str(error.problem)
        if "'\\t'" in problem:
            problem = "a tab, which YAML does not allow; use spaces"
        elif error.context or "not allowed here" in problem:
            problem += "; check the indentation, brackets and quotes on and above this line"
        raise InputError(f"{origin}, line {line}: {problem}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{origin}: not YAML ({' '.join(str(error).split())})") from None


def read_mapping(path: Path) -> dict[Any, Any]:
    """Read a YAML file whose top level must be a mapping."""
    return require_mapping(parse_yaml(read_text(path, MAX_BYTES), str(path)), str(path))


def require_mapping(content: Any, origin: str) -> dict[Any, Any]:
    """Return parsed YAML if it is a mapping, and otherwise raise `InputError`."""
    if not isinstance(content, dict):
        found = "nothing" if content is None else excerpt(content)
        raise InputError(f"{origin}: expected lines of the form `key: value`, but found {found}")
    return content


def to_yaml(content: Any) -> str:
    """Format plain data as YAML, keeping the order of keys and writing innermost lists inline."""
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(
        content, None, dumper, default_flow_style=None, sort_keys=False, allow_unicode=True
    )
