"""Time commands alternately, compare the results with their targets, and print them as Markdown tables."""

import os
import re
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from processes import MissingPeerError, measure

MAKE_MAP = [sys.executable, str(Path(__file__).with_name("make_map.py"))]
MEMORY_TARGET = 400
NOISE = 1.2
"""A time that misses its target by less than this factor is marked, but is no failure, since runs vary as much."""
_INSTALLED_CDO = Path(__file__).parents[1] / "build/cdo/bin/cdo"  # where .ci/cdo puts it
CDO = os.environ.get("CDO", str(_INSTALLED_CDO) if _INSTALLED_CDO.exists() else "cdo")


class Bench:
    def __init__(self, folder, repeats, disk):
        """`folder` is a folder on a RAM disk, and `disk` is a folder on a real disk."""
        self.folder, self.repeats, self.disk, self.missed = folder, repeats, disk, 0
        self.checks = []
        self.map, self.image, self.out = (folder / f"{name}.fits" for name in ("map", "image", "out"))

    def make_map(self, nside, ordering, form="cells", path=None):
        measure([*MAKE_MAP, path or self.map, nside, ordering, form])

    def time_alternately(self, commands, repeats=None, before=lambda: None):
        """Return each command's median seconds and highest peak MB. A command's last argument is its output."""
        runs = {name: [] for name in commands}
        for _ in range(repeats or self.repeats):
            for name, command in commands.items():
                remove(Path(command[-1]))
                before()
                runs[name].append(measure(command))
        return {
            name: (statistics.median(seconds for seconds, _ in results), max(peak for _, peak in results))
            for name, results in runs.items()
        }

    def print_peer_heading(self):
        print_heading("case", "peer", "peer s", "hpxtool s", "times faster", "peer MB", "hpxtool MB")

    def compare(self, case, peer, our_command, their_command, target=None, repeats=None):
        """Print a row under `print_peer_heading`. `target` is the least ratio of the peer's time to hpxtool's."""
        (theirs, their_peak), (ours, peak) = self.time_alternately({1: their_command, 2: our_command}, repeats).values()
        faster = self.at_least(theirs / ours, target or 0)
        print_row(case, peer, theirs, ours, faster, f"{their_peak:.0f}", self.megabytes(peak))

    def check_agreement(self, what, difference, tolerance):
        """Record how far the outputs of two programs differ. The records are printed after the section's table."""
        text = self._check_target(f"{difference:.2g}", difference <= tolerance, "the outputs differ")
        self.checks.append(f"- {what}: {text} (tolerance {tolerance})")

    def at_most(self, value, limit, digits=2):
        return self._check_target(f"{value:.{digits}f}", value <= limit, f"at most {limit}", value <= limit * NOISE)

    def at_least(self, value, limit):
        text = f"{value:.{1 if value >= 3 else 2}f}"
        return self._check_target(text, value >= limit, f"at least {limit}", value * NOISE >= limit)

    def megabytes(self, peak, limit=MEMORY_TARGET):
        return self._check_target(f"{peak:.0f}", peak <= limit, f"at most {limit}")

    def _check_target(self, text, is_met, target, is_within_noise=False):
        self.missed += not (is_met or is_within_noise)
        return text if is_met else f"**{text}, {'just missed' if is_within_noise else 'MISSED'}: {target}**"


def random_sky(count):
    random = np.random.default_rng(1)
    return random.uniform(0, 360, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))


def remove(path):
    if path.is_dir():
        shutil.rmtree(path)
    elif path.is_file():
        path.unlink()


def evict(path):
    """Drop one file from the page cache, so that it is next read from its disk."""
    with path.open("rb") as file:
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def require_program(program, package):
    if not shutil.which(program):
        raise MissingPeerError(program, f"On Debian, run `apt-get install {package}`.")


def require_cdo():
    version = subprocess.run([CDO, "-V"], capture_output=True, text=True).stdout if shutil.which(CDO) else ""
    found = re.search(r"version (\d+)\.(\d+)", version)
    if not found or tuple(map(int, found.groups())) < (2, 5):
        raise MissingPeerError("CDO 2.5 or later", "Run `.ci/cdo`, or set CDO to its path.")


def print_row(*cells):
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_heading(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
