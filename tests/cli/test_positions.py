"""`project` and `locate` as a user runs them, and the functions under them."""

import gzip
import io
import os
import select
import subprocess
import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from hpxtool.api import positions
from hpxtool.errors import InputError, OutputError
from hpxtool.geometry.projection import Projection
from tests.support import HPXTOOL

POSITIONS = np.random.default_rng(1).uniform([-400, -90], [400, 90], (300, 2))


@pytest.fixture
def run(call, tmp_path):
    """Run a command in this process, which reads `stdin` from its file descriptor 0."""

    def run(command, *paths, stdin=b""):
        (tmp_path / "stdin").write_bytes(stdin)
        saved = os.dup(0)
        try:
            with (tmp_path / "stdin").open("rb") as file:
                (tmp_path / "stdin").unlink()
                os.dup2(file.fileno(), 0)
                return call(*command.split(), *paths)
        finally:
            os.dup2(saved, 0)
            os.close(saved)

    return run


def as_text(rows):
    return "".join(f"{lon!r} {lat!r}\n" for lon, lat in rows.tolist()).encode()


def numbers(result):
    assert result.returncode == 0, result.stderr
    return np.loadtxt(io.BytesIO(result.stdout))


def test_project_agrees_with_wcslib_and_loses_no_digit(run):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---HPX", "DEC--HPX"]
    wcs.wcs.set_pv([(2, 1, 5)])
    forward = run("project -H 5", stdin=as_text(POSITIONS))
    assert_allclose(numbers(forward), wcs.wcs_world2pix(POSITIONS, 1), rtol=0, atol=1e-9)
    assert_array_equal(numbers(forward).T, Projection(5).sky_to_plane(*POSITIONS.T))
    lon, lat = numbers(run("project -H 5 --inverse - -", stdin=forward.stdout)).T
    assert_allclose([lon % 360, lat], [POSITIONS[:, 0] % 360, POSITIONS[:, 1]], rtol=0, atol=1e-9)


def test_notes_go_to_stderr_unless_quiet(run):
    text = gzip.compress("x;y\r\n0;80\r\n10;0\r\nnan;nan\r\n".encode("utf-16"))
    result, quiet = run("project --inverse", stdin=text), run("project --inverse --quiet", stdin=text)
    assert result.stdout == quiet.stdout == b"nan nan\n10 0\nnan nan\n"
    assert b"skipped as a header" in result.stderr
    assert b"nan: 1 of 3" in result.stderr
    assert quiet.stderr == b""


def test_locate_agrees_with_healpy(run):
    result = run("locate --scheme healpix --resolution 64 --ordering nested", stdin=as_text(POSITIONS))
    assert_array_equal(numbers(result), healpy.ang2pix(64, *POSITIONS.T, nest=True, lonlat=True))


def test_locate_gives_the_chosen_centres(run):
    result = run("locate --scheme triangular --resolution 1 --centers halfway --inverse", stdin=b"7\n")
    assert_allclose(numbers(result), [30, np.degrees(np.arcsin(1 / 3))])


@pytest.mark.parametrize("scheme", ["healpix", "double", "triangular", "hexagonal"])
def test_large_indices_survive_the_trip_through_text(tmp_path, scheme):
    paths = [tmp_path / name for name in ("index.txt", "centres.txt.gz", "again.txt")]
    paths[0].write_text("".join(f"{index}\n" for index in (0, 2**53 + 1, 3 * 2**56 - 1)))
    assert positions.locate(paths[0], paths[1], scheme=scheme, resolution=2**28, inverse=True) == 3
    positions.locate(paths[1], paths[2], scheme=scheme, resolution=2**28)
    assert paths[2].read_text() == paths[0].read_text()


@pytest.mark.parametrize(
    ("command", "stdin", "status", "cause"),
    [
        ("project", b"1 2\n1,5 2,5\n", 1, "stdin, line 2: the commas"),
        ("project -H 0", b"", 2, "H is 0"),
        ("locate --scheme double --resolution 1", b"nan 0\n", 1, "line 1: longitude is 'nan'"),
        ("locate --scheme double --resolution 1 --inverse", b"25\n26\n", 1, "line 2: index is '26'"),
        ("locate --scheme hexagonal --resolution 9", b"", 2, "multiple of 3"),
    ],
)
def test_errors_are_messages(run, command, stdin, status, cause):
    result = run(command, stdin=stdin)
    assert result.returncode == status
    assert cause in result.stderr.decode().splitlines()[-1]


def test_files_are_never_lost_or_left_half_written(run, tmp_path):
    good, bad, target = tmp_path / "good.txt", tmp_path / "bad.txt", tmp_path / "out.txt"
    good.write_text("10 0\n")
    bad.write_text("1 2\n" * 100_000 + "1 x\n")
    target.write_text("kept")
    with pytest.raises(OutputError, match="overwrite=True"):
        positions.project(good, target)
    with pytest.raises(OutputError, match="is the input file"):
        positions.project(good, good, overwrite=True)
    with pytest.raises(InputError, match="line 100001"):
        positions.project(bad, target, overwrite=True)
    assert target.read_text() == "kept"
    assert sorted(tmp_path.iterdir()) == [bad, good, target]
    assert run("project --overwrite", good, target).returncode == 0
    assert target.read_text() == "10 0\n"


def test_a_line_is_answered_before_the_input_ends():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*HPXTOOL, "project"], **pipes) as process:
        for line in (b"1 0\n", b"2 0\n"):
            process.stdin.write(line)
            assert select.select([process.stdout], [], [], 60)[0]
            assert process.stdout.readline() == line
    assert process.returncode == 0


def test_memory_does_not_grow_with_the_input(tmp_path):
    def peak(repeats):
        source = tmp_path / "in.txt"
        source.write_bytes(as_text(POSITIONS) * repeats)
        tracemalloc.start()
        try:
            positions.project(source, tmp_path / "out.txt", overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(400) < 1.2 * peak(80)
