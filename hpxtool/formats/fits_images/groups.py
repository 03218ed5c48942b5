"""Which columns share an image HDU."""

from dataclasses import dataclass
from math import prod

from hpxtool.sources.axes import Axis
from hpxtool.sources.skymap import Column, SkyMap

# The columns of one HDU in its order, by their position in the map, from 1.
Members = dict[int, Column]


@dataclass(frozen=True)
class Group:
    members: Members
    is_cube: bool = False
    axes: tuple[Axis, ...] = ()
    """Those of its one variable, if they are its WCS axes."""

    @property
    def columns(self) -> list[Column]:
        return list(self.members.values())

    @property
    def name(self) -> str:
        first = next(iter(self.members.values()))
        return first.variable if self.axes else "CUBE" if len(self.members) > 1 else first.name


def groups_of(sky: SkyMap, *, cube: bool) -> list[Group]:
    """With `cube`, a variable whose axes have values is a cube of its own, and the rest go together by type."""
    members = dict(enumerate(sky.columns, 1))
    if not cube:
        return [Group({position: column}) for position, column in members.items()]
    variables: dict[tuple[str, tuple[Axis, ...]], Members] = {}
    for position, column in members.items():
        if column.plane and any(axis.values is not None for axis in column.plane.axes):
            variables.setdefault((column.plane.variable, column.plane.axes), {})[position] = column
    groups = [Group(own, True, axes) for (_, axes), own in variables.items() if _fill(own, axes)]
    taken_up = {position for group in groups for position in group.members}
    by_type: dict[object, Members] = {}
    for position, column in members.items():
        if position not in taken_up:
            by_type.setdefault(_type_of(column), {})[position] = column
    return sorted(groups + [Group(own, True) for own in by_type.values()], key=lambda group: min(group.members))


def _type_of(column: Column) -> object:
    return column.field.code == "L", column.source.dtype, column.scaling


def _fill(members: Members, axes: tuple[Axis, ...]) -> bool:
    """Whether they are every plane in order, and all of one type."""
    indices = [column.plane.flat_index for column in members.values() if column.plane]
    is_whole = indices == list(range(prod(axis.length for axis in axes)))
    return is_whole and len(set(map(_type_of, members.values()))) == 1
