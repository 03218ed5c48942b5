"""A signal stops every command, with its exit status, without a message and without a temporary file."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from tests.support import HPXTOOL, SAMPLES, write_map

IQU = SAMPLES / "iqu_ring.fits"
PATIENCE = 30  # seconds: each of these commands would otherwise run far longer, or for ever


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def heed_signals():
    """A test run in the background ignores Ctrl-C, and would pass that on."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def started(*command, **pipes):
    with subprocess.Popen(
        list(map(str, command)), stderr=subprocess.PIPE, start_new_session=True, preexec_fn=heed_signals, **pipes
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for_temporary_files(process, count=1):
    while len(list(Path().rglob(".hpxtool*"))) < count and process.poll() is None:
        time.sleep(0.01)


def assert_stopped(process, *numbers):
    assert process.wait(PATIENCE) - 128 in numbers
    assert process.stderr.read() == b""
    assert not list(Path().rglob("*hpxtool*"))


def patched(code, *arguments):
    """Return a command line that runs some Python code before hpxtool."""
    return sys.executable, "-c", f"{code}\nfrom hpxtool.cli.main import main\nmain()", *arguments


NO_DEADLINE = "from hpxtool.io import stopping; stopping._GRACE_SECONDS = 1000"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_the_old_output(number):
    Path("image.fits.gz").write_bytes(b"old")
    with started(*HPXTOOL, "grid", "--overwrite", "--nside", 8192, IQU, "image.fits.gz") as process:
        wait_for_temporary_files(process)
        process.send_signal(number)
        assert_stopped(process, number)
    assert Path("image.fits.gz").read_bytes() == b"old"


@pytest.mark.parametrize(("number", "kill"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)])
def test_a_signal_stops_every_worker_and_leaves_nothing(number, kill):
    options = ["--quiet", "--into", "out", "--suffix", "gz", "--jobs", 2, "--nside", 8192]
    inputs = [shutil.copy(IQU, f"{number}.fits") for number in range(3)]  # alike, so none ends before two have begun
    with started(*HPXTOOL, "grid", *options, *inputs) as process:
        wait_for_temporary_files(process, 2)
        kill(process.pid, number)
        assert_stopped(process, number)
    assert not list(Path("out").iterdir())


def test_a_signal_inside_the_lock_of_a_thread_pool_does_not_hang():
    """An exception that is raised at this moment leaves the lock held, and the pool can then never be closed."""
    code = f"""{NO_DEADLINE}
import signal, sys
def send_inside_lock(frame, event, _):
    if event == "c_return" and frame.f_code.co_name == "__enter__":
        if frame.f_back.f_back.f_code.co_name == "_adjust_thread_count" and frame.f_back.f_back.f_locals["self"]._threads:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGTERM)
sys.setprofile(send_inside_lock)"""  # noqa: E501
    with started(*patched(code, "grid", "--nside", 2048, IQU, "image.fits.gz")) as process:
        assert_stopped(process, signal.SIGTERM)


@pytest.mark.parametrize(
    "arguments",
    [
        ["stamps", "--size", 9, "prob.fits", "many.csv", "out.npy"],
        ["ungrid", "--nside", 4096, "prob.fits", "out.zarr"],
        ["hips", "--format", "fits", "--nside", 4096, "prob.fits", "out"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_the_threads_of_a_command_stop_by_themselves(arguments):
    write_map("prob.fits", {"PROB": np.full(192, 1 / 192, np.float32)}, COORDSYS="C")
    np.savetxt("many.csv", np.random.default_rng(0).uniform(0, 80, (5000, 2)), delimiter=",", header="ra,dec")
    with started(*patched(NO_DEADLINE, *arguments, "--quiet")) as process:
        wait_for_temporary_files(process)
        process.terminate()
        assert_stopped(process, signal.SIGTERM)
    assert not list(Path().glob("out*"))


def test_a_command_that_waits_for_a_pipe_ends_too():
    with started(*HPXTOOL, "grid", "--nside", 1024, IQU, stdout=subprocess.PIPE) as process:
        assert process.stdout.read(6) == b"SIMPLE"
        process.terminate()
        assert_stopped(process, signal.SIGTERM)


def test_a_second_signal_removes_the_temporary_file_and_ends_the_process():
    code = f"""{NO_DEADLINE}
import time
from hpxtool.io.sinks import FileSink
FileSink.write = lambda *_: print(flush=True, file=open("stuck", "w")) or time.sleep(1000)"""
    with started(*patched(code, "grid", IQU, "image.fits")) as process:
        while not Path("stuck").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        process.terminate()
        assert_stopped(process, signal.SIGINT, signal.SIGTERM)  # either may be handled first


def test_a_signal_that_does_not_interrupt_the_main_thread_ends_the_process():
    """The system may give a signal to any thread, whereas Python calls a handler only in the main thread."""
    code = """import signal, threading, time
from hpxtool.io.sinks import FileSink
def wait_for_ever(*_):
    threading.Timer(0.2, signal.raise_signal, [signal.SIGTERM]).start()
    time.sleep(1000)
FileSink.write = wait_for_ever"""
    with started(*patched(code, "grid", IQU, "image.fits")) as process:
        assert_stopped(process, signal.SIGTERM)


def test_a_closed_stdin_is_not_replaced_by_the_pipe_for_signals():
    with started("sh", "-c", '"$@" <&-', "sh", *HPXTOOL, "grid", "-", "image.fits") as process:
        assert (process.wait(PATIENCE), process.stderr.read()[:24]) == (1, b"Error: Cannot read stdin")
