"""The steps that change a map. Each is a function from a map to a map, and reads pixels only when they are needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec

from hpxtool.model.skymap import SkyMap

Arguments = ParamSpec("Arguments")


def step(
    function: Callable[Concatenate[SkyMap, Arguments], SkyMap],
) -> Callable[Concatenate[SkyMap, Arguments], SkyMap]:
    """Make a step apply also to the planes that `SkyMap.load_planes` loads later."""

    @wraps(function)
    def apply(sky: SkyMap, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> SkyMap:
        result, load = function(sky, *args, **kwargs), sky.load_planes
        if load is None:
            return result
        return replace(
            result, load_planes=lambda choice: function(replace(sky, columns=load(choice)), *args, **kwargs).columns
        )

    return apply
