"""A `hpxtool.Map` as an input. It gives what a file of it would give, but its values are still computed on demand."""

from dataclasses import replace
from functools import partial

from hpxtool.errors import InputError, OptionError
from hpxtool.formats.arrays.batching import read_at
from hpxtool.formats.cf.healpix_reader import read_groups
from hpxtool.formats.cf.in_memory import arrangement_of, map_as_dataset, ready_for_arrays
from hpxtool.formats.cf.variables import input_arrays
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import InMemory, OpenInput
from hpxtool.headers.frames import described_frame, relabelled
from hpxtool.model.guessing import INHERITED, record_of
from hpxtool.model.skymap import Field, SkyMap
from hpxtool.steps import step
from hpxtool.steps.columns import Candidate
from hpxtool.steps.nside import flattened


def open_map(opened: OpenInput, options: ReadOptions) -> SkyMap:
    assert isinstance(opened.content, InMemory)
    sky: SkyMap = replace(opened.content.value, probability=None, notes=[])  # its notes were issued when it was made
    if opened.whole and sky.check_whole:
        sky.check_whole()
    if options.hdu is not None or options.orientation:
        raise OptionError(f"--hdu and --orientation describe a file, but {sky.name} is a Map that is already open.")
    if options.ordering not in (None, sky.ordering):
        raise OptionError(
            f"{sky.name} is a Map in {sky.ordering} ordering, so --ordering cannot describe it. To reorder it, use "
            f"`hpxtool convert --to-ordering {options.ordering}`."
        )
    options.check_frame(sky.name, sky.frame.name, sky.keywords)
    if frame := options.frame or (None if sky.frame.name else options.default_frame):
        sky = relabelled(sky, described_frame(frame, sky.keywords))
    if (options.selection or options.collapse) and (sky.load_planes or input_arrays(sky)):
        return _with_chosen_columns(_with_planes_chosen_as_arrays(sky, options), options)
    return _with_chosen_columns(_with_records(sky), options)


@step
def _with_records(sky: SkyMap) -> SkyMap:
    """Record the meaning of each column as a writer does, so that it is restored and not guessed again."""
    fields: dict[tuple[int, object], Field] = {}  # so that the planes of a variable still share one field
    columns = []
    for column in sky.columns:
        if (key := (id(column.field), column.meaning)) not in fields:
            record = record_of(column, sky.frame, sky.weight_names)
            record |= INHERITED if column.meaning.doubt == "inherited" else {}
            fields[key] = replace(column.field, record=record, beside=sky.weight_names)
        columns.append(replace(column, field=fields[key]))
    return replace(sky, columns=columns)


@step
def _with_chosen_columns(sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Choose among the columns that the Map shows. Its helpers stay hidden, and are kept only if they are needed."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(each.variable for each in sky.columns), 1)}
    candidates = [
        Candidate(numbers[each.variable], each.variable, each.variable if sky.load_planes else each.name, each.field)
        for each in sky.columns
    ]
    shown = [each for each in candidates if not each.field.is_helper]
    replace(options, needs=frozenset()).choose_columns(sky.name, shown)  # which refuses the name of a helper
    if len(shown) < len(candidates) and not options.columns:
        options = replace(options, columns=list(dict.fromkeys(each.number for each in shown)))
    columns = [replace(sky.columns[at], field=field) for at, field in options.choose_columns(sky.name, candidates)]
    return replace(sky, columns=columns)


def _with_planes_chosen_as_arrays(sky: SkyMap, options: ReadOptions) -> SkyMap:
    """Select and collapse planes by reading the map as a dataset, which updates its coordinates and attributes too."""
    helpers = {column.variable for column in sky.columns if column.field.is_helper}
    sky = ready_for_arrays(flattened(_with_helpers(sky, set())))
    dataset, _ = map_as_dataset(sky, arrangement_of(sky))
    names = {column.variable for column in sky.columns}
    if missing := sorted(names - dataset.variables.keys()):
        raise InputError(f"The name {missing[0]} is not allowed in a dataset. Choose the planes in hpxtool.open.")
    # The reader may ask for any block, but a computed variable can give only its own chunks.
    dataset = replace(
        dataset,
        variables={
            name: replace(each, reader=partial(read_at, each)) if name in names else each
            for name, each in dataset.variables.items()
        },
    )
    own = ReadOptions(selection=options.selection, collapse=options.collapse, blank=options.blank)
    chosen = read_groups(sky.name, sky.form, {"": lambda: dataset}, own, whole=False)
    return replace(_with_helpers(chosen, helpers), form=sky.form, late_notes=sky.late_notes)


@step
def _with_helpers(sky: SkyMap, names: set[str]) -> SkyMap:
    columns = [replace(each, field=replace(each.field, is_helper=each.variable in names)) for each in sky.columns]
    return replace(sky, columns=columns)
