"""The output of each input of a batch.

Running a batch, and telling of each input without saying one thing 500 times.
"""

import os
import re
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import click

import hpxtool
from hpxtool.cli import workers
from hpxtool.cli.options import Batch
from hpxtool.cli.reporting import FAILURES, failure_text, heard, is_watched, library_function
from hpxtool.errors import InputError, OptionError, OutputError, printable
from hpxtool.io.output import Output, remove_leftovers
from hpxtool.io.progress import file_progress
from hpxtool.io.read_ahead import available_memory
from hpxtool.io.suffixes import names_a_format, stem_of
from hpxtool.io.threads import usable_cores

_USUAL_SUFFIXES = {"plot": ".png", "hips": ""}


def targets_of(batch: Batch, command: str) -> list[Path]:
    """Refuses a batch in which one conversion would spoil another."""
    suffix = _full_suffix(batch.suffix or "", _USUAL_SUFFIXES.get(command, ".fits"))
    # The absolute path gives a name to a folder such as `..`.
    targets = [Path(batch.folder, stem_of(Path(os.path.abspath(each)).name) + suffix) for each in batch.sources]  # noqa: PTH100
    inputs = {_place(source): source for source in batch.sources}
    holders = {parent: source for place, source in inputs.items() for parent in place.parents}
    taken: dict[Path, str] = {}
    for source, target in zip(batch.sources, targets, strict=True):
        place = _place(target)
        if place in taken:
            raise OptionError(f"{taken[place]} and {source} would both become {target}. Give each its own --into.")
        if spoilt := holders.get(place) or next(filter(None, map(inputs.get, (place, *place.parents))), None):
            raise OptionError(
                f"{source} would become {target}, which is, holds or lies in the input {spoilt}. "
                "Choose another --into or --suffix."
            )
        taken[place] = source
    return targets


def _full_suffix(given: str, usual: str) -> str:
    """`npy` means `.npy`, and `_small` or `_small.gz` keeps the usual format."""
    suffix = f".{given}" if given[:1].isalnum() else given
    packing = suffix[-3:] if suffix.lower().endswith((".gz", ".fz")) else ""
    plain = suffix.removesuffix(packing)
    return suffix if names_a_format(plain) else plain + usual + packing


def _place(path: str | Path) -> Path:
    real = os.path.realpath(path)
    return Path(real.casefold() if sys.platform == "darwin" else real)  # whose disks usually ignore case


BatchTask = tuple[str, Path]

_WORKER_BYTES = 512 << 20
_MOST_DEFAULT_JOBS = 8  # more would swamp a disk, or a node that others share
_NAMES_SHOWN = 3


@dataclass
class TaskOutcome:
    messages: list[tuple[str, str]] = field(default_factory=list)
    """Each is a label, Note or Warning, and a text."""
    failure: str | None = None


def run_batch(name: str, batch: Batch, settings: dict[str, Any], *, quiet: bool, skip_existing: bool) -> None:
    tasks = list(zip(batch.sources, targets_of(batch, name), strict=True))
    _check_options(name, tasks[0][1], settings)
    with Output(Path(batch.folder)).errors():
        Path(batch.folder).mkdir(parents=True, exist_ok=True)
    existing = set() if settings.get("overwrite") else {target for _, target in tasks if Output(target).exists}
    due = [task for task in tasks if task[1] not in existing]
    jobs = batch.jobs or max(min(usable_cores(), _MOST_DEFAULT_JOBS, available_memory() // _WORKER_BYTES), 1)
    failed = _convert_all(partial(_convert_one, name, settings, quiet), due, jobs, is_watched(quiet=quiet))
    tally = f"{len(due) - failed} of {_counted(len(tasks), 'output')} into {batch.folder}"
    if existing and not skip_existing:
        names = _listed([str(target) for _, target in tasks if target in existing], _NAMES_SHOWN)
        verb = "exist" if len(existing) > 1 else "exists"
        _say(f"Error: {names} {verb}. Pass --skip-existing to resume, or --overwrite.")
        failed += len(existing)
    elif existing:
        tally += f", and skipped {len(existing)}"
    if failed:
        raise click.ClickException(printable(f"{_counted(failed, 'input')} failed. Wrote {tally}."))
    if is_watched(quiet=quiet):
        _say(f"Wrote {tally}.")


def _check_options(name: str, target: Path, settings: dict[str, Any]) -> None:
    """A call on an empty input refuses once what would be wrong for every input, and imports what they all need."""
    try:
        with heard(lambda *_: None, quiet=True), suppress(OutputError):
            library_function(name)(source=os.devnull, target=target, **settings | {"overwrite": True})
    except InputError as error:
        if os.devnull not in str(error):
            raise


def _convert_one(name: str, settings: dict[str, Any], quiet: bool, task: BatchTask) -> TaskOutcome:
    outcome = TaskOutcome()
    try:
        with heard(lambda *message: outcome.messages.append(message), quiet=quiet):
            getattr(hpxtool, name)(source=task[0], target=task[1], **settings)
    except FAILURES as error:
        return TaskOutcome(failure=failure_text(error))
    return outcome


def _convert_all(work: Callable[[BatchTask], TaskOutcome], tasks: list[BatchTask], jobs: int, is_shown: bool) -> int:
    """Returns how many failed."""
    failed, repeats = 0, _Repeats()
    with file_progress(len(tasks), shown=is_shown) as advance, closing(workers.results(work, tasks, jobs)) as results:
        for (source, target), outcome in results:
            if isinstance(outcome, workers.WorkerFailure):
                remove_leftovers(Output(target), outcome.process_id)
                outcome = TaskOutcome(failure=str(outcome))
            lines = [_about(source, *each) for each in outcome.messages if repeats.is_new(source, target, *each)]
            if outcome.failure is not None:
                failed += 1
                lines.append(_about(source, "Error", outcome.failure))
            advance([printable(line) for line in lines])
    for line in repeats.summaries():
        _say(line)
    return failed


class _Repeats:
    """The inputs that had each kind of message, which is its text but for names and numbers."""

    def __init__(self) -> None:
        self._sources: dict[tuple[str, str], list[str]] = {}
        self._first_texts: dict[tuple[str, str], str] = {}

    def is_new(self, source: str, target: Path, label: str, text: str) -> bool:
        kind = label, re.sub(r"\d[\d,.]*", "", text.replace(str(target), "").replace(source, ""))
        sources = self._sources.setdefault(kind, [])
        self._first_texts.setdefault(kind, text)
        if sources[-1:] != [source]:
            sources.append(source)
        return len(sources) == 1

    def summaries(self) -> list[str]:
        lines = []
        for (label, kind), (_, *others) in self._sources.items():
            if others:
                # A warning casts doubt on the data, so no input that had one goes unnamed.
                names = _listed(sorted(others), len(others) if label == "Warning" else _NAMES_SHOWN)
                opening = " ".join(self._first_texts[label, kind].split()[:7]).rstrip(".,")
                lines.append(f'{label}: The like of "{opening} ..." also holds for {names}.')
        return lines


def _about(source: str, label: str, text: str) -> str:
    is_named = re.search(rf"(?<!\S){re.escape(source)}[.,:]?(?!\S)", text)
    return f"{label}: {text}" if is_named else f"{label}: {source}: {text}"


def _listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _say(line: str) -> None:
    click.echo(printable(line), err=True)
