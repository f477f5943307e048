"""How much memory this process may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nchlib.clock import late_import


def machine_memory() -> int:
    return late_import("psutil").virtual_memory().total


def memory_limit() -> int:
    return min([machine_memory(), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """A limit binds every cgroup below it, and Slurm and systemd set theirs on a parent."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # not mounted here, or `max`
                yield int((root / "sys/fs/cgroup" / mount / level / name).read_text())
