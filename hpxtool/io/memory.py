"""Find how much memory this process may fill, including the page cache."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Return the machine's available memory in bytes, or the limit of a container or batch system if that is lower."""
    match = re.search(r"MemAvailable: *(\d+) kB", _read_or_empty(_PROC / "meminfo"))
    machine_bytes = int(match[1]) << 10 if match else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine_bytes, *_cgroup_limits()])


def allocatable_memory() -> int:
    """Return `available_memory`, or the limit that `ulimit -v` or `ulimit -d` sets if that is lower."""
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([available_memory(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control group and of its parents, for cgroups version 1 or 2."""
    for controller, path in re.findall(r"^\d+:(memory|):/(.*)", _read_or_empty(_PROC / "self/cgroup"), re.MULTILINE):
        limit_file = "memory.limit_in_bytes" if controller else "memory.max"
        for group in (Path(path), *Path(path).parents):
            limit = _read_or_empty(_CGROUPS / controller / group / limit_file)
            if limit.strip().isdecimal():
                yield int(limit)


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
