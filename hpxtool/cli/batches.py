"""The paths of the commands that write one output for each input: one pair, or many inputs and a folder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from hpxtool.cli import options
from hpxtool.vocabulary import STANDARD_STREAM


@dataclass(frozen=True)
class Batch:
    sources: tuple[str, ...]
    folder: str
    suffix: str | None
    jobs: int | None


_parameters = options.together(
    click.argument("paths", metavar="[INPUT] [OUTPUT]", nargs=-1, type=click.Path(readable=False, allow_dash=True)),
    click.option(
        "--into", metavar="DIR", type=click.Path(readable=False), help="Convert many INPUTs into this folder."
    ),
    click.option("--suffix", help="The ending of each output in DIR."),
    click.option("--jobs", metavar="N", type=int, help="Convert N at once.  [default: the cores]"),
    click.option("--skip-existing", is_flag=True, help="Pass over outputs that exist, to resume."),
)


def paths(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets `source`, `target`, `batch` and `skip_existing`, to hand on to `reporting.convert`."""

    @wraps(command)
    def sorted_out(
        *, paths: tuple[str, ...], into: str | None, suffix: str | None, jobs: int | None, **settings: Any
    ) -> None:
        if settings["skip_existing"] and settings.get("overwrite"):
            raise click.UsageError("--skip-existing and --overwrite are opposites, so give only one.")
        if into is not None:
            command(source=None, target=None, batch=_batch(paths, into, suffix, jobs), **settings)
            return
        if len(paths) > 2:
            raise click.UsageError(f"Got unexpected extra argument ({paths[2]}). For many inputs, pass --into DIR.")
        if (suffix, jobs) != (None, None):
            raise click.UsageError("--suffix and --jobs are for many inputs, so they need --into DIR.")
        source, target = (*paths, STANDARD_STREAM, STANDARD_STREAM)[:2]
        command(source=source, target=target, batch=None, **settings)

    return _parameters(sorted_out)


def _batch(sources: tuple[str, ...], folder: str, suffix: str | None, jobs: int | None) -> Batch:
    if not sources or STANDARD_STREAM in sources:
        raise click.UsageError("--into names each output after its input, so it needs INPUT files and not stdin.")
    if folder in ("", STANDARD_STREAM):
        raise click.UsageError(f"--into is {folder!r}, but must name a folder.")
    if suffix is not None and "/" in suffix:
        raise click.UsageError(f"--suffix is {suffix}, but must be the end of a name, such as .fits.gz.")
    if jobs is not None and jobs < 1:
        raise click.UsageError(f"--jobs is {jobs}, but must be at least 1.")
    return Batch(sources, folder, suffix, jobs)
