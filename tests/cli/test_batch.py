"""`--into`: names, refusals, messages, and workers that die or are stopped."""

import gzip
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import pytest

from hpxtool.cli.batch import targets_of
from hpxtool.cli.options import Batch
from hpxtool.errors import OptionError
from tests import support
from tests.support import HPXTOOL, index_map, write_map

# Stands in for the system's killing a worker that is half way through a file.
KILLED_ON_B = """
import os, signal, hpxtool
from hpxtool.io.output import Output
grid = hpxtool.grid
def dying(source, target, **options):
    if source == "b.fits":
        with Output(target).open():
            os.kill(os.getpid(), signal.SIGKILL)
    return grid(source, target, **options)
hpxtool.grid = dying
import hpxtool.__main__
"""


@pytest.fixture(autouse=True)
def maps(workspace, monkeypatch):
    monkeypatch.chdir(workspace.folder)
    monkeypatch.setenv("PYTHONPATH", str(support.ROOT))
    for number, name in enumerate("abcde"):
        write_map(f"{name}.fits", index_map(2) + number, COORDSYS=None)


def run(command, start=support.run):
    result = start(*command.split())
    assert result.stdout == b""
    return result.returncode, result.stderr.decode().splitlines()


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_a_bad_file_stops_no_other_and_a_note_is_given_once(workspace):
    Path("f.v2.FIT.gz").write_bytes(gzip.compress(Path("a.fits").read_bytes()))
    Path("bad.fits").write_text("junk")
    code, lines = run("grid --layout upright --into out/deep --jobs 1 a.fits bad.fits b.fits c.fits d.fits f.v2.FIT.gz")
    assert (code, names("out/deep")) == (1, ["a.fits", "b.fits", "c.fits", "d.fits", "f.v2.fits"])
    assert [line[:33] for line in lines[:2]] == [
        "Note: a.fits: The header names no",
        "Error: bad.fits is not a FITS fil",
    ]
    assert lines[2].endswith("also applies to b.fits, c.fits, d.fits and 1 more.")
    assert lines[3:] == ["Error: 1 input failed. Wrote 5 of 6 outputs into out/deep."]
    for name in "abcd":
        assert (
            Path(f"out/deep/{name}.fits").read_bytes() == workspace.grid(f"{name}.fits", layout="upright").read_bytes()
        )


def test_every_input_with_a_warning_is_named():
    for name in "abcde":
        write_map(f"{name}.fits", index_map(2))
    code, lines = run("ungrid --quiet --frame ecliptic --into out a.fits b.fits c.fits d.fits e.fits")
    assert (code, [line[:8] for line in lines]) == (0, ["Warning:"] * 2)
    assert all(f"{name}.fits" in "".join(lines) for name in "abcde")


def test_existing_outputs_are_kept_skipped_or_overwritten(call):
    Path("out").mkdir()
    old = Path("out/a.fits")
    old.write_bytes(b"old")
    code, lines = run("grid --quiet --into out a.fits b.fits")
    assert (code, lines[0]) == (1, "Error: out/a.fits exists. Pass --skip-existing to resume, or --overwrite.")
    assert run("grid --quiet --into out --skip-existing a.fits b.fits c.fits") == (0, [])
    assert run("grid --skip-existing a.fits out/a.fits", call) == (0, [])
    assert (old.read_bytes(), names("out")) == (b"old", ["a.fits", "b.fits", "c.fits"])
    assert run("grid --quiet --into out --overwrite a.fits") == (0, [])
    assert old.read_bytes().startswith(b"SIMPLE")


@pytest.mark.parametrize(
    ("command", "source", "suffix", "name"),
    [
        ("grid", "in/m.fits.gz", None, "m.fits"),
        ("grid", "m.v1.2", None, "m.v1.2.fits"),
        ("grid", "m.ps.fits", None, "m.ps.fits"),
        ("grid", "m.hsp", "fz", "m.fits.fz"),
        ("grid", "m.fits", "_small.gz", "m_small.fits.gz"),
        ("ungrid", "m.zarr/", None, "m.fits"),
        ("ungrid", "m.fits.fz", ".nc", "m.nc"),
        ("cubeface", ".fits", "npy", ".fits.npy"),
        ("plot", "m.npy", None, "m.png"),
        ("plot", "m.fits", "_q.pdf", "m_q.pdf"),
        ("hips", "m.fits.gz", None, "m"),
    ],
)
def test_an_output_is_named_after_its_input(command, source, suffix, name):
    assert targets_of(Batch((source,), "out", suffix, None), command) == [Path("out", name)]


@pytest.mark.parametrize(
    ("command", "sources", "folder", "suffix", "text"),
    [
        ("grid", "a.fits x/a.fits.gz", "out", None, "a.fits and x/a.fits.gz would both become out/a.fits"),
        ("grid", "a.fits", "link", None, "the input a.fits"),
        ("grid", "a.fits a_2.fits", ".", "_2", "the input a_2.fits"),
        ("grid", "a.fits s.zarr", "s.zarr/out", None, "the input s.zarr"),
        ("hips", "a.fits a/b.fits", ".", None, "the input a/b.fits"),
    ],
)
def test_outputs_that_would_spoil_each_other_or_an_input_are_refused(command, sources, folder, suffix, text):
    Path("link").symlink_to(".")
    with pytest.raises(OptionError, match=text):
        targets_of(Batch(tuple(sources.split()), folder, suffix, None), command)


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("grid a.fits b.fits c.fits", "pass --into"),
        ("grid --jobs 2 a.fits", "need --into"),
        ("grid --into out -", "not stdin"),
        ("grid --into out --jobs 0 a.fits", "at least 1"),
        ("grid --into out --overwrite --skip-existing a.fits", "only one"),
        ("grid --into out a.fits b.fits ./a.fits", "would both become"),
        ("grid --into out --suffix png a.fits b.fits", "Cannot write PNG"),
        ("cubeface --into out --faces 12 --fill mean a.fits b.fits", "no added points"),
    ],
)
def test_bad_usage_is_refused_once_and_before_any_work(call, command, text):
    code, lines = run(command, call)
    assert (code, [text in line for line in lines if line.startswith("Error")]) == (2, [True])
    assert not Path("out").exists()


def test_a_worker_that_dies_costs_only_its_own_file():
    arguments = "grid --quiet --into out --jobs 2 a.fits b.fits c.fits d.fits e.fits"
    result = subprocess.run([sys.executable, "-c", KILLED_ON_B, *arguments.split()], capture_output=True, text=True)
    assert (result.returncode, names("out")) == (1, ["a.fits", "c.fits", "d.fits", "e.fits"])
    assert result.stderr.startswith("Error: b.fits: its worker was killed")


def test_a_terminal_gets_one_bar_and_a_closing_line():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run([*HPXTOOL, "cubeface", "--into", "out", "a.fits", "b.fits"], stderr=terminal, check=True)
    text = os.read(screen, 9999).decode()
    assert "0/2" in text
    assert text.endswith("Wrote 2 of 2 outputs into out.\r\n")
    os.close(screen)
    os.close(terminal)
