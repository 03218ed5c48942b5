"""The time and peak memory of a whole process."""

import subprocess
import sys
from pathlib import Path

HPXTOOL = [sys.executable, "-m", "hpxtool"]
RELEASES = {"0.1": "6a75da8", "0.2": "81bace3", "0.3": "c3b02f8"}

# A child's peak memory starts at its parent's, so each command is started from a small process.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class MissingPeerError(Exception):
    def __init__(self, peer, remedy):
        super().__init__(f"{peer} is not installed. {remedy}")


def measure(command):
    """Run a command, and return its seconds and the peak megabytes of its largest process."""
    result = subprocess.run([sys.executable, "-c", _MEASURE, *map(str, command)], capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    seconds, peak = result.stdout.split()
    return float(seconds), int(peak) * _MAXRSS_BYTES / 1e6


def released_hpxtool(version, folder):
    """Unpack an earlier release from this checkout's history into `folder`, and return the command that runs it."""
    script = f'git archive {RELEASES[version]} hpxtool | tar -x -C "$0" && "$1" -m compileall -q "$0/hpxtool"'
    if subprocess.run(["sh", "-c", script, folder, sys.executable], cwd=Path(__file__).parents[1]).returncode:
        raise MissingPeerError(f"hpxtool {version}", "Run the benchmark in a git clone with the whole history.")
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "hpxtool"]
