"""Time whole hpxtool processes beside their peers, and check the project's speed and memory targets.

python benchmarks/run.py [--folder /dev/shm] [--disk /var/tmp] [--repeats 3] [SECTION ...]

It needs about 15 GB in the folder and 3 GB on the disk, and exits 1 if outputs differ, if a peer is missing, or if a
target is missed by more than the noise of a timing.
"""

import argparse
import compileall
import importlib.util
import os
import sys
import tempfile
import time
from pathlib import Path

from harness import Bench
from processes import MissingPeerError

MODULES = [importlib.import_module(path.stem) for path in sorted(Path(__file__).parent.glob("bench_*.py"))]
SECTIONS = {name: section for module in MODULES for name, section in module.SECTIONS.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--folder", type=Path, default=Path("/dev/shm"), help="a RAM disk")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), help="a real disk, for cold reads")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    sections = arguments.sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    # An installed package has its bytecode, and a checkout may not.
    compileall.compile_dir(Path(importlib.util.find_spec("hpxtool").origin).parent, quiet=1)
    missed = 0
    for section in sections:
        with (
            tempfile.TemporaryDirectory(dir=arguments.folder) as folder,
            tempfile.TemporaryDirectory(dir=arguments.disk) as disk,
        ):
            os.environ["TMPDIR"], start = folder, time.perf_counter()
            bench = Bench(Path(folder), arguments.repeats, Path(disk))
            try:
                SECTIONS[section](bench)
            except MissingPeerError as error:
                print(f"\nThe section {section} was skipped: {error}")
                missed += 1
            if bench.checks:
                print("\nDifferences between the outputs:", *bench.checks, sep="\n")
            print(f"\nThe section {section} took {time.perf_counter() - start:.0f} s.")
            missed += bench.missed
    sys.exit(f"\n{missed} targets were missed or could not be checked." if missed else 0)


if __name__ == "__main__":
    main()
