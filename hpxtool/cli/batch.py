"""Converting many inputs with `--into`: naming the outputs, running the workers, and merging repeated messages."""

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
from hpxtool.cli.reporting import FAILURES, failure_text, is_interactive, library_function, redirect_messages
from hpxtool.errors import InputError, OptionError, OutputError, counted, printable
from hpxtool.io.input import source_name
from hpxtool.io.memory import available_memory
from hpxtool.io.output import Output, remove_leftovers
from hpxtool.io.progress import file_progress
from hpxtool.io.suffixes import names_a_format, stem_of
from hpxtool.io.threads import usable_cores
from hpxtool.io.urls import base_name, is_url

BatchTask = tuple[str, Path]

_USUAL_SUFFIXES = {"plot": ".png", "hips": ""}
_WORKER_BYTES = 512 << 20
_MAX_DEFAULT_JOBS = 8  # more would overload a disk, or a machine that others share
_NAMES_SHOWN = 3


def targets_of(batch: Batch, command: str) -> list[Path]:
    """Return the output path of each input. Raise OptionError if two outputs collide or one would replace an input."""
    suffix = _full_suffix(batch.suffix or "", _USUAL_SUFFIXES.get(command, ".fits"))
    targets = [Path(batch.folder, stem_of(base_name(each)) + suffix) for each in batch.sources]
    inputs = {_canonical_path(source): source for source in batch.sources if not is_url(source)}
    parents = {parent: source for path, source in inputs.items() for parent in path.parents}
    taken: dict[Path, str] = {}
    for source, target in zip(map(source_name, batch.sources), targets, strict=True):
        path = _canonical_path(target)
        if path in taken:
            raise OptionError(f"{taken[path]} and {source} would both become {target}. Give each its own --into.")
        if endangered := parents.get(path) or next(filter(None, map(inputs.get, (path, *path.parents))), None):
            raise OptionError(
                f"{source} would become {target}, which is, contains or is inside the input {endangered}. Choose "
                "another --into or --suffix."
            )
        taken[path] = source
    return targets


def _full_suffix(given: str, usual: str) -> str:
    """Complete `--suffix`: `npy` means `.npy`, and `_small` or `_small.gz` keeps the default format."""
    suffix = f".{given}" if given[:1].isalnum() else given
    compression = suffix[-3:] if suffix.lower().endswith((".gz", ".fz")) else ""
    plain = suffix.removesuffix(compression)
    return suffix if names_a_format(plain) else plain + usual + compression


def _canonical_path(path: str | Path) -> Path:
    real = os.path.realpath(path)
    return Path(real.casefold() if sys.platform == "darwin" else real)  # macOS disks usually ignore case


@dataclass
class TaskOutcome:
    messages: list[tuple[str, str]] = field(default_factory=list)
    """The label, Note or Warning, and the text of each message."""
    failure: str | None = None


def run_batch(name: str, batch: Batch, settings: dict[str, Any], *, quiet: bool, skip_existing: bool) -> None:
    tasks = list(zip(batch.sources, targets_of(batch, name), strict=True))
    _check_options(name, tasks[0][1], settings)
    with Output(Path(batch.folder)).errors():
        Path(batch.folder).mkdir(parents=True, exist_ok=True)
    existing = set() if settings.get("overwrite") else {target for _, target in tasks if Output(target).exists}
    pending = [task for task in tasks if task[1] not in existing]
    jobs = batch.jobs or max(min(usable_cores(), _MAX_DEFAULT_JOBS, available_memory() // _WORKER_BYTES), 1)
    failed = _convert_all(partial(_convert_one, name, settings, quiet), pending, jobs, is_interactive(quiet=quiet))
    summary = f"{len(pending) - failed} of {counted(len(tasks), 'output')} into {batch.folder}"
    if existing and not skip_existing:
        names = _listed([str(target) for _, target in tasks if target in existing], _NAMES_SHOWN)
        verb = "exist" if len(existing) > 1 else "exists"
        _print(f"Error: {names} {verb}. Pass --skip-existing to resume, or --overwrite.")
        failed += len(existing)
    elif existing:
        summary += f", and skipped {len(existing)}"
    if failed:
        raise click.ClickException(printable(f"{counted(failed, 'input')} failed. Wrote {summary}."))
    if is_interactive(quiet=quiet):
        _print(f"Wrote {summary}.")


def _check_options(name: str, target: Path, settings: dict[str, Any]) -> None:
    """Run the command on an empty input, to report a bad option once and to import the modules before forking."""
    try:
        with redirect_messages(lambda *_: None, quiet=True), suppress(OutputError):
            library_function(name)(source=os.devnull, target=target, **settings | {"overwrite": True})
    except InputError as error:
        if os.devnull not in str(error):
            raise


def _convert_one(name: str, settings: dict[str, Any], quiet: bool, task: BatchTask) -> TaskOutcome:
    outcome = TaskOutcome()
    try:
        with redirect_messages(lambda *message: outcome.messages.append(message), quiet=quiet):
            getattr(hpxtool, name)(source=task[0], target=task[1], **settings)
    except FAILURES as error:
        return TaskOutcome(failure=failure_text(error))
    return outcome


def _convert_all(work: Callable[[BatchTask], TaskOutcome], tasks: list[BatchTask], jobs: int, is_shown: bool) -> int:
    """Run all tasks, and return the number that failed."""
    failed, repeats = 0, _Repeats()
    with file_progress(len(tasks), shown=is_shown) as advance, closing(workers.results(work, tasks, jobs)) as results:
        for (path, target), outcome in results:
            source = source_name(path)
            if isinstance(outcome, workers.WorkerFailure):
                remove_leftovers(Output(target), outcome.process_id)
                outcome = TaskOutcome(failure=str(outcome))
            lines = [_message_line(source, *each) for each in outcome.messages if repeats.is_new(source, target, *each)]
            if outcome.failure is not None:
                failed += 1
                lines.append(_message_line(source, "Error", outcome.failure))
            advance([printable(line) for line in lines])
    for line in repeats.summaries():
        _print(line)
    return failed


class _Repeats:
    """The inputs that gave each kind of message. Messages are of one kind if only their names and numbers differ."""

    def __init__(self) -> None:
        self._sources: dict[tuple[str, str], list[str]] = {}
        self._first_texts: dict[tuple[str, str], str] = {}

    def is_new(self, source: str, target: Path, label: str, text: str) -> bool:
        pattern = label, re.sub(r"\d[\d,.]*", "", text.replace(str(target), "").replace(source, ""))
        sources = self._sources.setdefault(pattern, [])
        self._first_texts.setdefault(pattern, text)
        if sources[-1:] != [source]:
            sources.append(source)
        return len(sources) == 1

    def summaries(self) -> list[str]:
        lines = []
        for (label, pattern), (_, *others) in self._sources.items():
            if others:
                # A warning casts doubt on the data, so every input that had one is named.
                names = _listed(sorted(others), len(others) if label == "Warning" else _NAMES_SHOWN)
                opening = " ".join(self._first_texts[label, pattern].split()[:7]).rstrip(".,")
                lines.append(f'{label}: "{opening} ..." also applies to {names}.')
        return lines


def _message_line(source: str, label: str, text: str) -> str:
    is_named = re.search(rf"(?<!\S){re.escape(source)}[.,:]?(?!\S)", text)
    return f"{label}: {text}" if is_named else f"{label}: {source}: {text}"


def _listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _print(line: str) -> None:
    click.echo(printable(line), err=True)
