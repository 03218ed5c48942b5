"""Holding the arguments of the public functions to their annotations, so that a wrong type is a clear error."""

import inspect
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, Unpack, get_args, get_origin

from hpxtool.errors import OptionError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_NAMES = {int: "a whole number", float: "a number", str: "text", bool: "True or False", os.PathLike: "a path"}


def check_arguments(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """It also spells `**options: Unpack[...]` out in the signature, for `help` and for a misspelt keyword."""
    signature = _spelt_out(inspect.signature(function))

    @wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            given = signature.bind_partial(*arguments, **keywords).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        for name, value in given.items():
            hint = signature.parameters[name].annotation
            if not _conforms(value, hint):
                raise OptionError(f"{name} is {reprlib.repr(value)}, but must be {_described(hint)}.")
            if isinstance(value, str) and "\0" in value:
                raise OptionError(f"{name} holds a NUL character.")
        return function(*arguments, **keywords)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _spelt_out(signature: inspect.Signature) -> inspect.Signature:
    parameters = []
    for each in signature.parameters.values():
        if get_origin(each.annotation) is not Unpack:
            parameters.append(each)
            continue
        for name, hint in get_args(each.annotation)[0].__annotations__.items():
            parameters.append(inspect.Parameter(name, each.KEYWORD_ONLY, default=..., annotation=hint))
    return signature.replace(parameters=parameters)


def _conforms(value: Any, hint: Any) -> bool:
    """Lenient where the meaning is plain: numpy's numbers are numbers, and a list serves for a tuple."""
    origin, parts = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, str | Real)  # which one is for `check_choice` to say
    if origin is Mapping:
        return isinstance(value, Mapping) and all(_conforms(item, tuple[parts]) for item in value.items())  # type: ignore[valid-type]
    if origin in (Sequence, tuple):
        if isinstance(value, str | bytes | Mapping) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) != 1:
            return False
        return all(_conforms(item, parts[min(at, len(parts) - 1)]) for at, item in enumerate(value))
    if origin is bool:
        return value is None or isinstance(value, Integral) or type(value).__name__ in ("bool", "bool_")
    if origin is os.PathLike:
        return isinstance(value, os.PathLike) and isinstance(os.fspath(value), str)
    if origin in (int, float):
        return isinstance(value, Integral if origin is int else Real)
    return isinstance(value, origin) if origin in (str, slice, type(None)) else True


def _described(hint: Any) -> str:
    origin, parts = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_described(part) for part in parts if part is not type(None)))
    if origin is Literal:
        return f"one of {', '.join(map(str, parts))}"
    if origin in (Sequence, tuple):
        return f"a list of [{_described(parts[0])}]"
    if origin is Mapping:
        return f"a dict of {{{_described(parts[0])}: {_described(parts[1])}}}"
    return _NAMES.get(origin, f"a {origin.__name__}")
