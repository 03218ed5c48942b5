"""How much memory this process may fill, the page cache included."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """What the machine has to spare, or less under a container's or a batch system's limit."""
    spare = re.search(r"MemAvailable: *(\d+) kB", _text(_PROC / "meminfo"))
    machine = int(spare[1]) << 10 if spare else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *_group_limits()])


def _group_limits() -> Iterator[int]:
    """Those of our control group and of the groups that hold it, in either version of cgroups."""
    for controller, path in re.findall(r"^\d+:(memory|):/(.*)", _text(_PROC / "self/cgroup"), re.MULTILINE):
        for group in (Path(path), *Path(path).parents):
            limit = _text(_GROUPS / controller / group / ("memory.limit_in_bytes" if controller else "memory.max"))
            if limit.strip().isdecimal():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
