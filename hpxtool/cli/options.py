"""The arguments and options that several commands share. Most are made from their fields in `shared_options`."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

import click

from hpxtool.choices import STANDARD_STREAM, Facet4, as_choice
from hpxtool.cli.reporting import warn_of_repeated_options
from hpxtool.errors import OptionError
from hpxtool.io.sizes import parse_size
from hpxtool.shared_options import (
    BATCH,
    DECLARATIONS,
    GENERAL,
    INPUT,
    OWN,
    SECTIONS,
    UNLISTED,
    CatalogueOptions,
    InputOptions,
    LayoutOptions,
)

Command = TypeVar("Command", bound=Callable[..., Any])

# The library checks paths itself, so that a bad path is reported as a failed read or write, and not as bad usage.
PATH = click.Path(readable=False, allow_dash=True)

_MAX_USAGE_WIDTH = 30


class LiteralChoice(click.Choice[str]):
    """A choice among the values of a Literal type. It also accepts `aliases`, which the help does not show."""

    def __init__(self, literal: object, aliases: Mapping[str, str] | None = None) -> None:
        self._values = {str(value): value for value in get_args(literal)}
        self._aliases = aliases or {}
        super().__init__([name for name in self._values if name not in self._aliases], case_sensitive=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = as_choice(str(value))
        return self._values[super().convert(self._aliases.get(text, text), param, ctx)]


class SharedOption(click.Option):
    """An option that many commands have. The help lists it under `section`."""

    def __init__(self, *declarations: Any, section: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.section = section


class SectionedCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        rest = super().parse_args(ctx, list(args))
        if not ctx.resilient_parsing:
            warn_of_repeated_options(ctx, args)
        return rest

    def help_sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Return the usage and the description of each option, under the heading of its section."""
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in SECTIONS}
        listed = [param for param in self.get_params(ctx) if param.name not in UNLISTED.get(self.name or "", ())]
        for param in listed:
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                own = GENERAL if "--help" in param.opts else OWN
                sections[param.section if isinstance(param, SharedOption) else own].append(record)
        return {title: records for title, records in sections.items() if records}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = self.help_sections(ctx)
        width = min(max(len(usage) for records in sections.values() for usage, _ in records), _MAX_USAGE_WIDTH)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl([(usage.ljust(width), text) for usage, text in records], col_max=width)


def _option(section: str, *declarations: str, **settings: Any) -> Callable[[Command], Command]:
    return click.option(*declarations, cls=SharedOption, section=section, **settings)


def _size(_ctx: click.Context, _param: click.Parameter, text: str) -> int:
    try:
        return parse_size(text)
    except OptionError as error:
        raise click.BadParameter(str(error)) from error


def _number(_ctx: click.Context, _param: click.Parameter, text: str | None) -> float | None:
    """Parse a number. A whole number stays an int, so that it is exact however large it is."""
    for kind in (int, float):
        with suppress(ValueError):
            return None if text is None else kind(text)
    raise click.BadParameter(f"{text!r} is not a number.")


def _only_one(_ctx: click.Context, _param: click.Parameter, columns: tuple[str, ...]) -> str | None:
    """Parse `--column` for a command that takes one column, and so must not drop the others silently."""
    if len(set(columns)) > 1:
        raise click.BadParameter(f"this command takes one column, but {', '.join(columns)} were given.")
    return columns[0] if columns else None


def _default_ordering(ctx: click.Context, param: click.Parameter, is_given: bool) -> None:
    if is_given and ctx.params.get("default_ordering") and not ctx.resilient_parsing:
        raise click.UsageError("-n and -r name different orderings, so give only one.")
    ctx.params["default_ordering"] = param.name if is_given else ctx.params.get("default_ordering")


def _default_ordering_flag(flag: str, name: str) -> Callable[[Command], Command]:
    text = f"Assume {name.upper()} if the input states no ordering."
    return _option(INPUT, flag, name, is_flag=True, expose_value=False, callback=_default_ordering, help=text)


# The settings of click that do not follow from the type of a keyword.
_SPECIAL_SETTINGS: dict[str, dict[str, Any]] = {
    "blank": {"type": str, "callback": _number},
    "column": {"multiple": True, "callback": _only_one},
    "facet4": {"type": LiteralChoice(Facet4, {"join-lower-left": "join"})},
    "max_size": {"type": str, "default": "64GiB", "callback": _size},
}


def shared(*keywords: str, **changes: Any) -> Callable[[Command], Command]:
    """Return the click options of keywords in `shared_options`. `changes` replace their help, section or metavar."""
    options: list[Callable[[Any], Any]] = []
    for keyword in keywords:
        if keyword == "default_ordering":
            options += [_default_ordering_flag("-n", "nested"), _default_ordering_flag("-r", "ring")]
        declared = DECLARATIONS[keyword]
        if (flag := declared.flag) is None:
            continue
        settings: dict[str, Any] = {"section": flag.section, "metavar": flag.metavar, "help": flag.help}
        classes = [get_origin(each) or each for each in declared.types]
        if classes == [bool]:
            settings["is_flag"] = True
        elif declared.choices:
            settings["type"] = LiteralChoice(declared.types[0])
        else:
            settings["type"] = PATH if os.PathLike in classes else str if str in classes else classes[0]
            settings["multiple"] = Sequence in classes and "," not in (flag.metavar or "")
        settings |= _SPECIAL_SETTINGS.get(keyword, {}) | changes
        options.append(click.option(*flag.names, keyword, cls=SharedOption, **settings))
    return combine_options(*options)


def combine_options(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def reader_options(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Return the options for reading a map. `without` names those that a command lacks or describes itself."""
    # --max-size comes with the options for writing.
    return shared(*(keyword for keyword in InputOptions.__annotations__ if keyword not in (*without, "max_size")))


def partial_options(when: str) -> Callable[[Command], Command]:
    """Return `--partial/--full`. `when` says when the output is partial by default."""
    text = f"List only the pixels with data, or write every pixel.  [default: partial {when}]"
    return click.option("--partial/--full", default=None, help=text)


input_argument = click.argument("source", metavar="[INPUT]", type=PATH, default=STANDARD_STREAM)
output_argument = click.argument("target", metavar="[OUTPUT]", type=PATH, default=STANDARD_STREAM)
quiet_option = _option(GENERAL, "--quiet", is_flag=True, help="Show no notes and no progress.")
writer_options = combine_options(shared("overwrite", "max_size"), quiet_option)
layout_options = shared(*LayoutOptions.__annotations__)
position_options = shared(*CatalogueOptions.__annotations__)


class Batch(NamedTuple):
    """The inputs and the options of `--into`."""

    sources: tuple[str, ...]
    folder: str
    suffix: str | None
    jobs: int | None


_parameters = combine_options(
    click.argument("paths", metavar="[INPUT] [OUTPUT]", nargs=-1, type=PATH),
    _option(
        BATCH, "--into", metavar="DIR", type=click.Path(readable=False), help="Convert many INPUTs into this folder."
    ),
    _option(BATCH, "--suffix", help="End of each output's name in DIR, such as .fits.gz."),
    _option(
        BATCH,
        "--jobs",
        metavar="N",
        type=int,
        help="Convert N inputs at once.  [default: one for each core, at most 8]",
    ),
    _option(BATCH, "--skip-existing", is_flag=True, help="Skip inputs whose output exists, to resume a run."),
)


def paths(command: Callable[..., None]) -> Callable[..., None]:
    """Add INPUT, OUTPUT and the options of `--into`. The command gets the arguments that `run_each` takes."""

    @wraps(command)
    def split_paths(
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

    return _parameters(split_paths)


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
