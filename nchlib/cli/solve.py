"""`nch run` and `nch extend`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from nchlib.case.case import Case, merged
from nchlib.case.text import read_stream
from nchlib.case.warning_names import unaccepted
from nchlib.case.yamlio import MAX_BYTES, parse_yaml, require_mapping
from nchlib.cli.messages import DIVERGED
from nchlib.errors import InputError, excerpt
from nchlib.running import to_file
from nchlib.running.extension import extend_on
from nchlib.storage.runfile import accuracy_line


def read_settings(settings: list[str]) -> dict[str, Any]:
    """Parse the `key=value` arguments of `--set`. Each value is read as YAML."""
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {excerpt(setting)}: write it as key=value")
        changes[key] = parse_yaml(value, f"--set {key}")
    return changes


def run(options: Namespace) -> int:
    """`nch run`: solve the case in a file or on standard input, and return the exit status."""
    changes, ranks = read_settings(options.set), options.communicator
    if str(options.case) == "-":
        text = ranks.on_root(lambda: read_stream(sys.stdin.buffer, "standard input", 2 * MAX_BYTES))
        keys = require_mapping(parse_yaml(text, "standard input"), "standard input")
        case, output = Case(**merged(keys, changes)), options.output or Path("run.nc")
    else:
        case = Case.from_file(options.case, **changes)
        output = options.output or options.case.with_suffix(".nc")
        if output.exists() and output.samefile(options.case):
            raise InputError(f"{output}: is the case itself; choose another output")
    return print_summary(output, to_file.finish(case, output, True, ranks=ranks))


def extend(options: Namespace) -> int:
    """`nch extend`: continue a finished run to a later time, and return the exit status."""
    output = options.output or options.run
    changes = read_settings(options.set)
    if taken := changes.keys() & {"t_end", "path", "output", "progress"}:
        raise InputError(f"--set {min(taken)}: cannot be set here; see `nch extend --help`")
    attributes = extend_on(options.communicator, options.run, options.t_end, output, True, changes)
    return print_summary(output, attributes)


def print_summary(output: Path, attributes: dict[str, Any]) -> int:
    """Print one line about a finished run. Return DIVERGED if it diverged, and otherwise 0."""
    stops = {"steady": "a steady state", "event": f"the event {attributes['stop_at']}"}
    ending = f", stopped at {stops[cause]}" if (cause := attributes["stop_reason"]) in stops else ""
    steps, seconds = attributes["steps_taken"], attributes["cpu_seconds"]
    if checking := attributes["check_seconds"]:
        ending = f" and {checking:.3g} s of checks{ending}"
    where = f" on {attributes['ranks']} ranks" * (attributes["ranks"] > 1)
    summary = f"{attributes['status']}, {steps} steps{where} in {seconds:.3g} s of CPU{ending}"
    accepted = str(attributes.get("accept")).split()
    warned = [f"warning: {line}" for line in unaccepted(attributes["warnings"], accepted)]
    print("; ".join([f"{output}: {summary}", accuracy_line(attributes).rstrip("."), *warned]))
    return DIVERGED if attributes["status"] == "diverged" else 0
