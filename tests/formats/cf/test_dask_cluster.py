"""Zarr to faces on a Dask cluster, all on the loopback."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import hpxtool
from tests.arrays import any_bits, assert_same_bits, dataset, load, save, true_faces
from tests.support import ROOT, noise


@pytest.fixture
def start(tmp_path):
    """Starts a process that has every other address blocked. None may even try one."""
    with ExitStack() as stack:

        def start(*arguments, **options):
            command = [sys.executable, Path(__file__).with_name("loopback.py"), tmp_path, *map(str, arguments)]
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start
    assert not (tmp_path / "blocked").exists(), (tmp_path / "blocked").read_text()


def test_two_workers_give_the_same_arrays_though_one_is_killed(tmp_path, start):
    values = any_bits((4, 768), "f4")
    source = save(dataset(values), tmp_path / "a.zarr", encoding={"tas": {"chunks": (2, 64)}})
    address = start("scheduler").stdout.readline().strip()
    victim, survivor = start("victim", address), start("survivor", address)
    assert victim.stdout.readline() == survivor.stdout.readline() == "ready\n"
    client = start(
        "hpxtool", 30, "cubeface", "--orientation", "dlwp", "--scheduler", address, source, tmp_path / "far.zarr"
    )
    assert client.wait(120) == 0
    assert victim.wait(10) == -signal.SIGKILL
    assert_same_bits(load(tmp_path / "far.zarr", raw=True)["tas"], true_faces(values, "nested", "north-cw"))
    hpxtool.cubeface(source, tmp_path / "near.zarr", orientation="dlwp")
    far, near = (
        {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}
        for store in (tmp_path / "far.zarr", tmp_path / "near.zarr")
    )
    assert far == near
    # What a worker cannot read is told as it would be here, and nothing of the store is left.
    (source / "tas" / "c" / "1" / "3").write_bytes(b"nonsense")
    client = start(
        "hpxtool", 30, "ungrid", "--scheduler", address, source, tmp_path / "bad.zarr", stderr=subprocess.PIPE
    )
    assert client.communicate(timeout=120)[1].startswith("Error: Cannot read tas in")
    assert not [*tmp_path.glob(".*"), *tmp_path.glob("bad.zarr")]


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, start):
    source = save(dataset(noise(1)), tmp_path / "a.zarr")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # it is ours, and nothing listens on it
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        client = start(
            "hpxtool", 1, "ungrid", "--scheduler", address, source, tmp_path / "b.zarr", stderr=subprocess.PIPE
        )
        message = client.communicate(timeout=60)[1]
        assert (client.returncode, message.count("\n")) == (1, 1)
        assert message.startswith(f"Error: No Dask scheduler answered at {address}")
        with pytest.raises(hpxtool.OptionError, match="cannot be used with `nside`"):
            hpxtool.ungrid(source, tmp_path / "b.zarr", scheduler=address, nside=2)
    with pytest.raises(hpxtool.OptionError, match="must be an address"):
        hpxtool.ungrid(source, tmp_path / "b.zarr", scheduler="127.0.0.1:port")
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_a_worker_that_cannot_see_the_store_fails_the_run(tmp_path, start):
    source = save(dataset(noise(4)), tmp_path / "a.zarr")
    address = start("scheduler").stdout.readline().strip()
    client = start(
        "hpxtool", 30, "cubeface", "--scheduler", address, source, tmp_path / "b.zarr", stderr=subprocess.PIPE
    )
    # The client opens the store, and then waits for a worker.
    assert "no workers yet" in client.stderr.readline()
    source.rename(tmp_path / "elsewhere.zarr")
    start("worker", address)
    assert "a worker of the cluster cannot see it" in client.communicate(timeout=60)[1]
    assert (client.returncode, [*tmp_path.glob(".*"), *tmp_path.glob("b.zarr")]) == (1, [])
