"""Names, gzip, and how an output takes its place."""

import gzip
import os
import random
import subprocess
import zlib
from itertools import pairwise
from pathlib import Path

import pytest

import hpxtool
from hpxtool.io import deflate, sinks, threads
from hpxtool.io.output import Output
from tests.support import SAMPLES

IQU = SAMPLES / "iqu_ring.fits"


@pytest.fixture(params=["isal", "zlib"])
def either_library(request, monkeypatch):
    if request.param == "zlib":
        monkeypatch.setattr(deflate, "isal_zlib", None)


def test_gzip_has_the_same_bytes_however_it_is_cut_and_on_any_number_of_cores(workspace, monkeypatch, either_library):
    monkeypatch.setattr(sinks, "_GZIP_BLOCK_BYTES", 70_000)
    content, results = IQU.read_bytes() + bytes(300_000), set()
    for cores in (1, 2, 7):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        cuts = [0, *sorted(random.Random(cores).choices(range(len(content)), k=cores**3)), len(content)]
        with Output(workspace.folder / "out.gz", overwrite=True).open() as sink:
            for start, stop in pairwise(cuts):
                reused = bytearray(content[start:stop])
                sink.write([memoryview(reused)[:9], b"", memoryview(reused)[9:]])
                reused[:] = bytes(len(reused))
        results.add((workspace.folder / "out.gz").read_bytes())
    (packed,) = results
    assert zlib.decompress(packed, wbits=31) == content  # which reads one member only, as CFITSIO does
    assert subprocess.run(["gzip", "-dc"], input=packed, capture_output=True, check=True).stdout == content


def test_gzip_input_may_have_many_members_but_no_damage(workspace, either_library):
    content, expected = IQU.read_bytes(), workspace.grid(IQU).read_bytes()
    packed = b"".join(gzip.compress(part, 1) for part in (content[:3], b"", content[3:]))
    workspace.map.write_bytes(packed + bytes(99))
    assert workspace.grid().read_bytes() == expected
    for damaged in (packed[:-1], packed[:5000] + b"\xff" * 99 + packed[5099:], packed + b"junk", packed[:2]):
        workspace.map.write_bytes(damaged)
        workspace.refuses("broken gzip")


def test_a_leading_exclamation_mark_overwrites(workspace, monkeypatch):
    monkeypatch.chdir(workspace.folder)
    workspace.image.write_bytes(b"old")
    assert hpxtool.grid(IQU, "!image.fits").name == "image.fits"
    assert [path.read_bytes()[:6] for path in workspace.folder.iterdir()] == [b"SIMPLE"]
    with pytest.raises(hpxtool.OutputError, match="is the input"):
        hpxtool.ungrid("image.fits", "!image.fits")
    with pytest.raises(hpxtool.OptionError, match="names no file"):
        hpxtool.grid(IQU, "!")
    workspace.map.write_text("10 20\n")
    Path("plane.txt").write_text("old")
    hpxtool.project(workspace.map, "!plane.txt")
    assert len(Path("plane.txt").read_text().split()) == 2
    hpxtool.grid(IQU, "./!literal.fits")
    assert (workspace.folder / "!literal.fits").exists()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("grid", name) for name in ("a.png", "a.NPZ", "a.hsp", "a.npy", "a.fits.bz2", "a.png.gz", "a.fits.fz.gz")),
        *(("ungrid", name) for name in ("a.fits.fz", "a.zarr.gz", "a.nc.fz", "a.csv", "a.h5")),
        ("cubeface", "a.npy.fz"),
        ("plot", "a.png.fz"),
    ],
)
def test_a_name_that_promises_another_format_is_refused(workspace, command, name):
    with pytest.raises(hpxtool.OptionError, match=name):
        getattr(hpxtool, command)(IQU, workspace.folder / name)
    assert not list(workspace.folder.iterdir())


def test_only_a_file_that_replaces_another_is_synced_and_before_it_does(workspace, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((file.read(), workspace.image.read_bytes())))
    for content in (b"old", b"new"):
        with Output(workspace.image, overwrite=True).open() as sink:
            sink.write([content])
    assert synced == [(b"new", b"old")]


@pytest.mark.parametrize(("name", "unpack"), [("a.nc", bytes), ("a.nc.gz", gzip.decompress)])
def test_a_library_may_write_to_a_path_that_becomes_the_output(workspace, monkeypatch, name, unpack):
    monkeypatch.setenv("TMPDIR", str(workspace.folder))
    output = Output(workspace.folder / name, overwrite=True)
    with output.open_path() as path:
        path.write_bytes(b"whole")
        assert not output.target.exists()

    def fail_half_way():
        with output.open_path() as path:
            path.write_bytes(b"half")
            raise OSError(28, "No space left")

    with pytest.raises(hpxtool.OutputError, match="No space left"):
        fail_half_way()
    assert [unpack(path.read_bytes()) for path in workspace.folder.iterdir()] == [b"whole"]
