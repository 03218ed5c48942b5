"""Pipes, temporary copies, and what the disk is asked for."""

import fcntl
import gzip
import os
import shutil
import subprocess
import termios
import time
import tracemalloc
from collections import namedtuple
from contextlib import ExitStack

import numpy as np
import pytest

import hpxtool
from hpxtool.io import memory, read_ahead
from hpxtool.io.input import InputFile, Spooler
from hpxtool.io.temporary import temporary_file
from tests import support
from tests.support import HPXTOOL, SAMPLES

IQU = SAMPLES / "iqu_ring.fits"


def wait_until_read(pipe, process):
    while any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4))) and process.poll() is None:
        time.sleep(0.005)


def test_non_blocking_pipes_lose_nothing(workspace):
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
    assert result == workspace.grid(IQU).read_bytes()


def test_a_report_waits_for_a_full_non_blocking_pipe(workspace):
    support.write_map(workspace.map, {f"COLUMN_{number}": support.index_map(1) for number in range(900)})
    drain, its_output = os.pipe()
    os.set_blocking(its_output, False)
    with subprocess.Popen([*HPXTOOL, "info", "--json", workspace.map], stdout=its_output) as process:
        os.close(its_output)
        with os.fdopen(drain, "rb", buffering=0) as file:
            report = b"".join(iter(lambda: file.read(16), b""))
    assert (process.returncode, report.count(b'"COLUMN_899"'), report[-2:]) == (0, 1, b"}\n")
    assert len(report) > 1 << 16


@pytest.mark.parametrize(("name", "cause"), [("missing", "No such file"), ("map.fits", "Not a directory")])
def test_a_bad_tmpdir_is_named_and_not_passed_over(workspace, monkeypatch, name, cause):
    workspace.map.write_bytes(gzip.compress(IQU.read_bytes(), 1))
    monkeypatch.setenv("TMPDIR", str(workspace.folder / name))
    workspace.refuses(f"temporary copy of .* in {workspace.folder / name}: {cause}.*Set TMPDIR")
    assert workspace.grid(IQU).exists()  # which needs none


def test_a_full_tmpdir_is_foreseen(workspace, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(workspace.folder))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    with pytest.raises(hpxtool.OutputError, match=f"planes takes 2 KiB, more than is free in {workspace.folder}"):
        temporary_file("the planes", 2048).__enter__()


@pytest.mark.parametrize("whole", [True, False], ids=["from memory", "from the file"])
def test_pieces_of_any_sizes_arrive_and_a_file_cut_short_is_noticed(workspace, whole):
    random = np.random.default_rng(0)
    content = random.bytes(50_000)
    workspace.map.write_bytes(content)
    sizes = np.where(random.random(300) < 0.8, 101, random.integers(0, 101, 300))
    offsets, positions = random.integers(0, len(content) - 101, 300), 101 * random.permutation(300)
    offsets[0], sizes[0] = len(content) - 101, 101
    out, expected = np.zeros(300 * 101, np.uint8), bytearray(300 * 101)
    for position, offset, size in zip(positions, offsets, sizes, strict=True):
        expected[position : position + size] = content[offset : offset + size]
    with workspace.map.open("rb") as file, ExitStack() as stack:
        first, second = (InputFile("map", file, Spooler(stack, 0, False), will_read_all=whole) for _ in range(2))
        first.read_pieces(out, positions, offsets, sizes)
        assert out.tobytes() == expected
        os.truncate(workspace.map, len(content) - 1)
        with pytest.raises(hpxtool.InputError, match="became shorter"):
            second.read_pieces(out, positions, offsets, sizes)


@pytest.fixture
def requests(monkeypatch):
    """What the system is asked to fetch and to read, when a small file is treated as a large one."""
    log, preadv = [], os.preadv

    def logged(descriptor, buffers, offset):
        log.append(("read", offset, len(buffers[0])))
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", logged)
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *span: log.append(("fetch", *span[:2])), raising=False)
    monkeypatch.setattr(os, "POSIX_FADV_WILLNEED", 3, raising=False)
    monkeypatch.setattr("hpxtool.io.input._MAX_LOADED_BYTES", 0)
    for name, value in (
        ("_LONG_WINDOW", 1 << 16),
        ("_SHORT_WINDOW", 256),
        ("_SMALL_FILE_BYTES", 0),
        ("_MAX_ADVICE_BYTES", 1 << 16),
    ):
        monkeypatch.setattr(read_ahead, name, value)
    return log


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
@pytest.mark.parametrize("command", ["grid", "cubeface", "ungrid"])
def test_a_whole_file_is_fetched_once_in_long_pieces_before_it_is_read(workspace, requests, command, ordering):
    support.write_map(workspace.map, support.noise(128, "f4"), ORDERING=ordering)
    if command == "ungrid":
        workspace.grid()
        requests.clear()
    getattr(workspace, command)()
    fetched, file_size = set(), (workspace.image if command == "ungrid" else workspace.map).stat().st_size
    for kind, offset, size in requests:
        if kind == "fetch":
            assert (size, offset in fetched) == (min(1 << 16, file_size - offset), False)
            fetched.add(offset)
        elif size:
            assert {offset >> 16 << 16, offset + size - 1 >> 16 << 16} <= fetched
    assert len(fetched) >= 12


def test_a_cut_out_fetches_only_its_part(workspace, requests):
    support.write_map(workspace.map, support.noise(128, "f4"))
    workspace.grid(region=(83, 22, 3))
    assert 0 < sum(size for kind, _, size in requests if kind == "fetch") < workspace.map.stat().st_size / 30


@pytest.mark.parametrize(("memory", "window"), [(1 << 23, 1 << 14), (1 << 20, 1 << 11)])
def test_a_file_larger_than_the_memory_is_fetched_in_order_in_pieces_that_can_stay(
    monkeypatch, requests, memory, window
):
    monkeypatch.setattr(read_ahead, "available_memory", lambda: memory)
    rings = range(0, 1 << 23, 1 << 16)
    read_ahead.ReadAhead(0, 1 << 23, will_read_all=True).prefetch(np.array(rings[::-1]) + 300, np.full(len(rings), 200))
    assert requests == [("fetch", start, window) for start in rings]


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_memory_limit_of_a_batch_system_counts(workspace, monkeypatch, line, limits):
    for name, text in (limits | {"meminfo": "MemAvailable:   9 kB", "self/cgroup": line}).items():
        (workspace.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (workspace.folder / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROC", workspace.folder)
    monkeypatch.setattr(memory, "_CGROUPS", workspace.folder / "none")
    assert memory.available_memory() == 9 << 10
    monkeypatch.setattr(memory, "_CGROUPS", workspace.folder)
    assert memory.available_memory() == 5000


def test_a_closed_input_holds_no_copy_of_its_file(tmp_path):
    """`merge` and `--into` open thousands of inputs, and Python may not collect any of them for a long time."""
    (path := tmp_path / "bytes").write_bytes(content := bytes(range(256)) * 4096)
    out, offsets = np.empty(1000, np.uint8), np.arange(1000) * 1001
    tracemalloc.start()
    try:
        with ExitStack() as stack:
            file = InputFile("bytes", stack.enter_context(path.open("rb")), Spooler(stack, 1 << 30, False))
            file.read_pieces(out, np.arange(1000), offsets, np.ones(1000, int))
            while_open = tracemalloc.get_traced_memory()[0]
        after_closing = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert out.tobytes() == content[::1001][:1000]
    assert while_open - after_closing > 0.9 * len(content)
