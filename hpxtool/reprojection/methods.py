"""Choosing each column's method of reprojection from its meaning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from hpxtool.choices import Method, Reduce
from hpxtool.errors import InputError, short_list
from hpxtool.model.blanks import INT64_NULL
from hpxtool.model.converted import as_floats
from hpxtool.model.guessing import resolved_meaning
from hpxtool.model.reduction import FLOAT64, INT64, Reduction
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import Column
from hpxtool.model.source import TypeOnly
from hpxtool.model.weights import is_coverage

_MUCH_LARGER = 2  # an output pixel this many times wider than the input's merges pixels
_LARGER = 1.1  # from here on, bilinear interpolation misses enough pixels to change the flux of a point source

_DISTANCES = "Distance parameters cannot be averaged, so they are taken from the nearest pixel."
_INTEGERS = (
    "{name} holds integers, so each output pixel takes the value at its centre, and most input pixels are not used. "
    "To use all, pass --reduce {name}=mean or {name}=sum."
)


@dataclass(frozen=True)
class ColumnMethod:
    """How one column is reprojected or sampled."""

    column: Column
    method: Method
    reason: str = ""
    """The template of a note on why the method was chosen, if the choice may be a surprise."""
    weight: Column | None = None
    """The column that weights the means of the `area` method."""
    is_rotated: bool = False
    """Whether the column is a Q or U that is mixed with its partner by the change of frame."""

    @classmethod
    def choose(
        cls, column: Column, method: Method | None, size_ratio: float, *, has_coverage_column: bool
    ) -> "ColumnMethod":
        """Use `method`, or else the best method for the column.

        `size_ratio` is an output pixel's width in input pixels. `has_coverage_column` says that the output gets a
        column of covered fractions, which suits only values that are means over the same area.
        """
        meaning, merges = column.meaning, size_ratio > _MUCH_LARGER
        is_boolean = meaning.kind == "mask" and column.holds_integers
        if is_coverage(column) and meaning.is_chosen:
            return cls(column, "area")
        if method:
            return cls(column, method)
        if meaning.rule == "mode":
            return cls(column, "nearest")
        has_own_rule = meaning.rule != "median" and (meaning.is_chosen or meaning.rule != "mean")
        if has_own_rule or meaning.is_probability or (is_boolean and merges):
            return cls(column, "area")
        if meaning.kind == "distance":
            return cls(column, "nearest", _DISTANCES)
        if is_boolean or meaning.kind == "flags" or (column.holds_integers and not has_coverage_column):
            return cls(column, "nearest", _INTEGERS if merges and meaning.kind != "flags" else "")
        # Counts keep no total by either method, so they get the slower method only where most pixels would be missed.
        is_larger = merges or (size_ratio > _LARGER and not meaning.may_be_extensive)
        return cls(column, "area" if is_larger or has_coverage_column else "bilinear")

    @property
    def is_exact(self) -> bool:
        return self.method == "nearest" and not self.is_rotated

    @property
    def rule(self) -> Reduce:
        """How the `area` method combines the values in an output pixel. It has no mode and no median."""
        return "mean" if RULES[self.column.meaning.rule].pick else self.column.meaning.rule

    @cached_property
    def reduction(self) -> Reduction:
        """The arithmetic of the `area` method. It gives floats, except for bits and where floats would round."""
        column, is_logical = self.column, self.column.field.code == "L"
        if self.is_rotated:
            column = as_floats(column)  # the rotation comes first, and gives physical values
        is_wide = column.source.dtype.itemsize == 8 and RULES[self.rule].keeps_type
        integers_as = INT64 if (is_wide or self.rule == "or") and not is_logical else FLOAT64
        reduction = Reduction(column, self.rule, integers_as=integers_as)
        reduction.output.null = INT64_NULL if reduction.output.dtype == INT64 else None
        return reduction

    def result(self, *, has_new_size: bool = True) -> Column:
        """Return the description of the output column, whose source gives only its type and its blank."""
        column, meaning = self.column, self.column.meaning
        if self.method == "area":
            meaning = meaning.at_new_size(self.rule) if has_new_size else meaning
            return column.with_values(self.reduction.output, meaning.combined(self.rule))
        if meaning.is_extensive and has_new_size:
            meaning = meaning.at_new_size("mean")
        if self.is_exact:
            return replace(column, meaning=meaning)
        return column.with_values(TypeOnly(as_floats(column).source.dtype, None), meaning.combined("mean"))

    @property
    def description(self) -> str:
        return f"area ({self.reduction.name})" if self.method == "area" else self.method

    @property
    def relies_on_guess(self) -> bool:
        """Whether a guess about the column's meaning affects its output, so that the guess needs a note."""
        if self.method == "nearest":
            return self.column.meaning.may_be_extensive
        return self.method == "area" or (self.rule == "mean" and not self.column.meaning.weight)

    @property
    def note(self) -> str:
        name, meaning = self.column.variable, self.column.meaning
        if self.method != "area" and meaning.is_extensive:
            return (
                f"With --method {self.method}, {name} remains a value per input pixel, so its total is not kept. To "
                "keep it, use --method area."
            )
        if self.method != "nearest" and meaning.rule == "mode":
            return f"{name} holds categories, but --method {self.method} averages them. To keep them, use nearest."
        if self.method != "area" and meaning.is_chosen and self.rule != "mean":
            return f"--method {self.method} samples {name} at points. Only --method area gives its {self.rule}."
        return self.reason.format(name=name)


def with_rotated_pairs(methods: list[ColumnMethod], pairs: list[tuple[int, int]]) -> list[ColumnMethod]:
    """Mark each Q and its U as rotated, and give both the method of the Q."""
    methods = list(methods)
    for q, u in pairs:
        if methods[q].rule != methods[u].rule:
            names = f"{methods[q].column.variable} and {methods[u].column.variable}"
            raise InputError(f"{names} are rotated together, so --reduce must give them the same rule.")
        methods[q], methods[u] = (replace(methods[at], method=methods[q].method, is_rotated=True) for at in (q, u))
    return methods


def notes_on_resampled_totals(columns: list[Column]) -> Iterator[str]:
    """Yield a note for each column of an image that looks extensive, but whose record says that it is not."""
    for column in (
        each for each in columns if each.field.record.get("kind") == "other" and each.meaning.rule == "mean"
    ):
        if resolved_meaning(replace(column, field=replace(column.field, record={}))).is_extensive:
            yield f"{column.variable} is still per pixel of the map that this image was made from, so it is averaged."


def describe_methods(methods: list[ColumnMethod]) -> str:
    """Return text such as `I, Q, U by bilinear; HITS by nearest`."""
    steps = (
        f"{list_names(each.column for each in methods if each.description == how)} by {how}"
        for how in dict.fromkeys(method.description for method in methods)
    )
    return "; ".join(steps)


def list_names(columns: Iterable[Column]) -> str:
    return short_list(column.variable for column in columns)
