"""The decorator of the public functions in `api`: it checks the arguments' types and completes what `help` shows."""

import inspect
import os
import re
import reprlib
from collections.abc import Callable, Container, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from types import UnionType
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, Union, Unpack, get_args, get_origin

from hpxtool.choices import as_choice
from hpxtool.errors import OptionError, check_choice, warn
from hpxtool.io.urls import without_secrets
from hpxtool.limits import DEFAULT_MAX_SIZE
from hpxtool.objects import (
    BoxArgument,
    CatalogueSource,
    MapSource,
    MaskSource,
    RegionArgument,
    TemplateSource,
    is_stand_in,
)
from hpxtool.shared_options import DECLARATIONS, UNLISTED, Declaration, InputOptions

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_INPUT_OPTIONS = InputOptions.__annotations__
_PARAMETERS_HEADING = "Parameters\n----------\n"
_POSITIONAL_ENTRIES = """\
source : path or object
    The map to read. A path names a HEALPix FITS table, an image that `grid` or `cubeface` wrote, a .npy or netCDF
    file, a Zarr store or a HiPS folder. It may be an http or https URL, and ``"-"`` means stdin. An object may be a
    Map, an HDUList or HDU, an astropy Table, an xarray Dataset or DataArray, a mocpy MOC, a HealSparseMap, or an array
    together with `ordering`.
target : str or os.PathLike, optional
    The map to write: a FITS table, unless the name ends in .npy, .nc or .zarr. ``"-"`` means stdout.
catalogue : path or object
    An astropy Table, a DataFrame, a pyarrow table or a SkyCoord. A file may be delimited text, ECSV, IPAC, a FITS
    table, a VOTable or Parquet. ``"-"`` means stdin."""
_TYPE_NAMES = {
    object: "a value",
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "True or False",
    os.PathLike: "a path",
}
# These unions have too many classes to list in a message.
_UNION_NAMES = {
    MapSource: "a path, a Map, an array, (array, wcs), an HDU, a Table, or an object of xarray, mocpy or healsparse",
    MaskSource: "a path, a Map, an array, a MOC or a sky region",
    CatalogueSource: "a path, a Table, a DataFrame, a pyarrow table or a SkyCoord",
    RegionArgument: "(longitude, latitude, radius), (SkyCoord, radius) or text",
    BoxArgument: "a list of angles, or text",
    TemplateSource: "a path, a Header, a WCS, an image HDU, a Map or an xarray Dataset",
}


def check_arguments(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make `function` ready to be exported by `hpxtool`.

    - Its signature lists each keyword of `**options: Unpack[...]`, with its default.
    - Its docstring gains the shared description of each parameter that it does not describe itself.
    - A keyword that is `UNLISTED` for it is left out of the docstring, and may give a warning.
    - An argument that does not match its annotation, or is none of its choices, raises OptionError. A misspelt
      keyword raises TypeError. A choice may be spelt as on the command line, in any case.
    """
    signature, unlisted = _expand_options(inspect.signature(function)), UNLISTED.get(function.__name__, {})

    @wraps(function)
    def check_and_call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        try:
            bound = signature.bind_partial(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        for name, value in bound.arguments.items():
            hint = signature.parameters[name].annotation
            if not _matches_type(value, hint):
                shown = _shown(value)
                raise OptionError(f"{name} is {shown}, but must be {_describe_type(hint)}.")
            for choices in (each for each in (hint, *get_args(hint)) if get_origin(each) is Literal):
                is_command = "target" in signature.parameters
                if as_choice(value) in get_args(choices):
                    value = bound.arguments[name] = as_choice(value)
                check_choice(f"--{name.replace('_', '-')}" if is_command else f"The {name}", value, choices)
            if isinstance(value, str) and "\0" in value:
                raise OptionError(f"{name} contains a NUL character.")
        result = function(*bound.args, **bound.kwargs)
        for name, warning in unlisted.items():
            if warning and kwargs.get(name):
                warn(f"--{name} {warning}.")
        return result

    check_and_call.__signature__ = signature  # type: ignore[attr-defined]
    check_and_call.__annotations__ = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    check_and_call.__annotations__["return"] = signature.return_annotation
    if function.__doc__:  # python -OO removes docstrings
        check_and_call.__doc__ = _complete_docstring(inspect.cleandoc(function.__doc__), signature, unlisted)
    return check_and_call


def _complete_docstring(docstring: str, signature: inspect.Signature, unlisted: Container[str]) -> str:
    """Return a numpydoc docstring whose Parameters section describes each listed parameter of `signature`, in order.

    An entry in the docstring takes precedence over the shared one. So does its Returns section, if it has one.
    """
    summary, heading, rest = docstring.partition(_PARAMETERS_HEADING)
    if not heading:
        return docstring
    section, _, later_sections = f"\n{rest}".partition("\n\n")
    # Each entry begins with a line that is not indented.
    own = {text.partition(" ")[0]: text for text in re.split(r"\n(?=\w)", _POSITIONAL_ENTRIES + section)}
    names = [name for name in signature.parameters if (name in own or name in DECLARATIONS) and name not in unlisted]
    section = "\n".join(own.get(name) or _entry(name, DECLARATIONS[name]) for name in names)
    if "Returns\n" not in later_sections:
        later_sections = f"Returns\n-------\n{signature.return_annotation.__name__}\n\n{later_sections}"
    return f"{summary}{heading}{section}\n\n{later_sections}"


def _entry(name: str, option: Declaration) -> str:
    """Return the numpydoc entry of a shared option."""
    classes = [get_origin(each) or each for each in option.types]
    if option.choices:
        types = "{" + ", ".join(map(repr, option.choices)).replace("'", '"') + "}"
    elif os.PathLike in classes:
        types = "path or object, or a list of them"
    else:
        types = " or ".join({Mapping: "dict", Sequence: "list"}.get(each) or each.__name__ for each in classes)
    heading = f"{name} : {types}, {'default False' if types == 'bool' else 'optional'}"
    return "\n    ".join([heading, *map(str.strip, option.description.splitlines())])


def _shown(value: object) -> str:
    """Return a value for a message. A table or a large array is shown as its class."""
    text = repr(value)
    if "\n" in text:
        return f"a {type(value).__name__}"
    return without_secrets(text) if "://" in text else reprlib.repr(value)


def _expand_options(signature: inspect.Signature) -> inspect.Signature:
    """Replace `**options: Unpack[SomeTypedDict]` with one keyword-only parameter for each key."""
    parameters = []
    for parameter in signature.parameters.values():
        if get_origin(parameter.annotation) is not Unpack:
            parameters.append(parameter)
            continue
        (typed_dict,) = get_args(parameter.annotation)
        # `help` shows the function's own options before the many that every reader of a map shares.
        for name, field in sorted(typed_dict.__annotations__.items(), key=lambda item: item[0] in _INPUT_OPTIONS):
            hint = get_args(field)[0] if get_origin(field) is Annotated else field
            default = DEFAULT_MAX_SIZE if name == "max_size" else False if hint is bool else None
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint))
    return signature.replace(
        parameters=[
            _Parameter(each.name, each.kind, default=each.default, annotation=each.annotation) for each in parameters
        ]
    )


class _Parameter(inspect.Parameter):
    """A parameter that `help` shows without its annotation, which can list twenty classes. Its docstring says more."""

    __slots__ = ()

    def __str__(self) -> str:
        return str(inspect.Parameter(self.name, self.kind, default=self.default))


def _matches_type(value: Any, hint: Any) -> bool:
    """Return whether `value` suits the annotation. numpy's numbers count as numbers, and its arrays as sequences."""
    origin, type_args = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        return any(_matches_type(value, alternative) for alternative in type_args)
    if origin is Literal:
        return isinstance(value, str | Real)  # `check_choice` checks the value itself
    if origin is Mapping:
        key_type, item_type = type_args
        return isinstance(value, Mapping) and all(
            _matches_type(key, key_type) and _matches_type(item, item_type) for key, item in value.items()
        )
    if origin is Sequence:
        if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) != 1:
            return False
        return all(_matches_type(item, type_args[0]) for item in value)
    if origin is bool:
        return value is None or isinstance(value, Integral) or type(value).__name__ in ("bool", "bool_")
    if origin is os.PathLike:
        return isinstance(value, os.PathLike) and isinstance(os.fspath(value), str)
    if origin in (int, float):
        return isinstance(value, Integral if origin is int else Real)
    if origin is tuple:
        is_pair = isinstance(value, tuple | list) and len(value) == len(type_args)
        return is_pair and all(map(_matches_type, value, type_args))
    if origin in (str, slice, type(None)) or is_stand_in(origin):
        return isinstance(value, origin)
    return True  # an array or a header, which the function checks itself


def _describe_type(hint: Any) -> str:
    """Return an annotation in words, for an error message."""
    origin, type_args = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        for union, name in _UNION_NAMES.items():
            if set(get_args(union)) <= set(type_args):
                return name
        alternatives = (_describe_type(alternative) for alternative in type_args if alternative is not type(None))
        return " or ".join(dict.fromkeys(alternatives))
    if origin is Literal:
        return f"one of {', '.join(map(str, type_args))}"
    if origin is Sequence:
        return f"a list of [{_describe_type(type_args[0])}]"
    if origin is tuple:
        return f"({', '.join(map(_describe_type, type_args))})"
    if origin is Mapping:
        return f"a dict of {{{_describe_type(type_args[0])}: {_describe_type(type_args[1])}}}"
    return _TYPE_NAMES.get(origin, f"{'an' if origin.__name__[0] in 'AEIO' else 'a'} {origin.__name__}")
