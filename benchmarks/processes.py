"""The time and peak memory of a whole process."""

import subprocess
import sys

HPXTOOL = [sys.executable, "-m", "hpxtool"]

# A child's peak memory starts at its parent's, so each command is started from a small process.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def measure(command):
    """Run a command, and return its seconds and the peak megabytes of its largest process."""
    result = subprocess.run([sys.executable, "-c", _MEASURE, *map(str, command)], capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    seconds, peak = result.stdout.split()
    return float(seconds), int(peak) * _MAXRSS_BYTES / 1e6
