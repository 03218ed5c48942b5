"""Running a command that writes one output for each input, either once or for the many inputs of `--into`."""

from typing import Any

from hpxtool.cli.options import Batch
from hpxtool.cli.reporting import announce, is_interactive, library_function, printing_messages


def run_each(name: str, *, quiet: bool, batch: Batch | None, skip_existing: bool, **settings: Any) -> None:
    """Call the public function `name` for each input of `batch`, or else once, unless its output is skipped."""
    if batch is not None:
        from hpxtool.cli.batch import run_batch

        del settings["source"], settings["target"]
        run_batch(name, batch, settings, quiet=quiet, skip_existing=skip_existing)
        return
    from hpxtool.io.output import Output

    if skip_existing and (output := Output(settings["target"])).exists and not output.overwrite:
        announce(f"Skipped {output.name}, which exists.", quiet=quiet)
        return
    run_once(name, quiet=quiet, **settings)


def run_once(name: str, *, quiet: bool, **settings: Any) -> None:
    """Call the public function `name` for one output, and print its notes and its summary."""
    with printing_messages(quiet=quiet, at_once=True):
        written = library_function(name)(progress=is_interactive(quiet=quiet), **settings)
    announce(written, quiet=quiet)


def run_filter(name: str, *, quiet: bool, at_once: bool = False, **settings: Any) -> None:
    """Call the public function `name`, which adds columns to a catalogue, and print its notes."""
    with printing_messages(quiet=quiet, at_once=at_once):
        library_function(name)(progress=is_interactive(quiet=quiet), **settings)
