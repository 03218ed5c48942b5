"""Pipes, temporary copies, and what the disk is asked for."""

import fcntl
import gzip
import os
import shutil
import subprocess
import termios
import time
from collections import namedtuple

import pytest

import hpxtool
from hpxtool.streams.temporary import temporary_file
from tests import support
from tests.support import HPXTOOL, SAMPLES

IQU = SAMPLES / "iqu_ring.fits"


def wait_until_read(pipe, process):
    while any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4))) and process.poll() is None:
        time.sleep(0.005)


def test_non_blocking_pipes_lose_nothing(shop):
    (its_input, feed), (drain, its_output) = os.pipe(), os.pipe()
    for end in (its_input, its_output):
        os.set_blocking(end, False)
    content = gzip.compress(IQU.read_bytes(), 1)
    with subprocess.Popen([*HPXTOOL, "grid"], stdin=its_input, stdout=its_output, stderr=subprocess.PIPE) as process:
        os.close(its_output)
        for part in (content[:1], content[1:50], content[50:5000]):
            os.write(feed, part)
            wait_until_read(its_input, process)
        assert not os.get_blocking(its_input)
        os.close(its_input)
        with os.fdopen(feed, "wb") as file:
            file.write(content[5000:])
        with os.fdopen(drain, "rb", buffering=0) as file:
            result = b"".join(iter(lambda: file.read(512), b""))
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert result == shop.grid(IQU).read_bytes()


def test_a_report_waits_for_a_full_non_blocking_pipe(shop):
    support.write_map(shop.map, {f"COLUMN_{number}": support.index_map(1) for number in range(900)})
    drain, its_output = os.pipe()
    os.set_blocking(its_output, False)
    with subprocess.Popen([*HPXTOOL, "info", "--json", shop.map], stdout=its_output) as process:
        os.close(its_output)
        with os.fdopen(drain, "rb", buffering=0) as file:
            report = b"".join(iter(lambda: file.read(16), b""))
    assert (process.returncode, report.count(b'"COLUMN_899"'), report[-2:]) == (0, 1, b"}\n")
    assert len(report) > 1 << 16


@pytest.mark.parametrize(("name", "cause"), [("missing", "No such file"), ("map.fits", "Not a directory")])
def test_a_bad_tmpdir_is_named_and_not_passed_over(shop, monkeypatch, name, cause):
    shop.map.write_bytes(gzip.compress(IQU.read_bytes(), 1))
    monkeypatch.setenv("TMPDIR", str(shop.folder / name))
    shop.refuses(f"temporary copy of .* in {shop.folder / name}: {cause}.*Set TMPDIR")
    assert shop.grid(IQU).exists()  # which needs none


def test_a_full_tmpdir_is_foreseen(shop, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(shop.folder))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    with pytest.raises(hpxtool.OutputError, match=f"planes takes 2 KiB, more than is free in {shop.folder}"):
        temporary_file("the planes", 2048).__enter__()
