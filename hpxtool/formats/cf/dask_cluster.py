"""Writing the chunks of a Zarr store on a Dask cluster that is already running."""

import logging
import pickle
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed

from hpxtool.errors import HpxError, OptionError, OutputError
from hpxtool.formats.arrays.batching import BlockBatch, BlockWriter, make_batches, write_batch
from hpxtool.formats.arrays.variables import Dataset, Spans, Variable
from hpxtool.io.progress import byte_progress
from hpxtool.io.stopping import POLL_SECONDS, check_stop, without_deadline
from hpxtool.types import Array

CONNECT_SECONDS = 10

_SETTLE_SECONDS = 30
_FLAG = ".writing"


@dataclass(frozen=True)
class _Work:
    dataset: Dataset
    store: BlockWriter
    flag: Path
    """A file that exists as long as the store should be written. It also shows that a worker sees the same disk."""

    def run(self, batch: BlockBatch) -> int:
        self._check()
        return write_batch(self.dataset, self._store, batch)

    def _store(self, variable: Variable, spans: Spans, values: Array) -> None:
        self._check()
        self.store(variable, spans, values)

    def _check(self) -> None:
        if not self.flag.exists():
            raise OutputError(f"A worker cannot see {self.flag.parent.parent}. All must share the file system.")


@dataclass(frozen=True)
class Cluster:
    address: str
    client: Any

    def notes(self) -> list[str]:
        return [] if self.client.nthreads() else [f"The cluster at {self.address} has no workers yet. Waiting for one."]

    def run(self, dataset: Dataset, store: BlockWriter, folder: Path, *, progress: bool) -> None:
        flag, futures = folder / _FLAG, []
        flag.touch()
        try:
            with warnings.catch_warnings(action="ignore"):  # Dask warns about the size of a long list of cells
                # This is a task, and not scattered data, so that Dask can recreate it if its worker is lost.
                work = self.client.submit(pickle.loads, pickle.dumps(_Work(dataset, store, flag)), pure=False)
                listed = make_batches(dataset, whole_regions=True)
                futures = self.client.map(_Work.run, [work] * len(listed), listed, pure=False)
            finished = distributed.as_completed(futures, loop=self.client.loop)
            with byte_progress("Writing", dataset.nbytes, shown=progress) as advance:
                while not finished.is_empty():
                    time.sleep(POLL_SECONDS)
                    check_stop()
                    advance(sum(future.result() for future in finished.next_batch(block=False)))
        except (HpxError, MemoryError):
            raise
        except CancelledError as error:
            raise OutputError(f"The scheduler at {self.address} was lost, or cancelled the work.") from error
        except Exception as error:  # whatever a worker raised
            reason = " ".join(str(error).split())[:200] or type(error).__name__
            raise OutputError(
                f"The cluster at {self.address} failed: {reason.rstrip('.')}. Its scheduler and workers need this "
                "version of hpxtool, and the same files."
            ) from error
        finally:
            # No worker may still be writing when a failed store is removed.
            flag.unlink()
            with without_deadline(), suppress(Exception), self.client.as_current():
                if not all(future.done() for future in futures) and self.client.nthreads():
                    distributed.wait(futures, timeout=_SETTLE_SECONDS)
        for unfinished in folder.rglob("*.partial"):  # left by a worker that was lost
            if unfinished.is_file():
                unfinished.unlink()


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    _check_address(address)
    # Silence the client's logger, which would print a traceback for each error that it also raises.
    logger = logging.getLogger("distributed.client")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        try:
            # Dask warns about differing versions, which give a clear error if they matter.
            with warnings.catch_warnings(action="ignore"):
                client = distributed.Client(
                    address, timeout=CONNECT_SECONDS, set_as_default=False, direct_to_workers=False
                )
        except Exception as error:  # each transport has its own exception types
            raise OutputError(
                f"No Dask scheduler answered at {address} within {CONNECT_SECONDS} s. Start one with `dask scheduler`, "
                "or remove --scheduler to use this machine."
            ) from error
        try:
            yield Cluster(address, client)
        finally:
            with suppress(Exception):
                client.close(timeout=CONNECT_SECONDS)
    finally:
        logger.disabled = was_disabled


def _check_address(address: str) -> None:
    """Check the address first, because a client without an address would start a cluster of its own."""
    with suppress(ValueError, NotImplementedError):
        host, port = distributed.comm.get_address_host_port(address)
        if host and 0 < port < 1 << 16:
            return
    raise OptionError(f"--scheduler is {address!r}, but must be an address such as tcp://host:8786.")
