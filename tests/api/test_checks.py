"""What every public function checks before it works: the types of its arguments, and the size of its output."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pytest

import hpxtool
from tests.support import index_map, read, write_map, write_partial

NEEDED = {"resample": {"scheme": "triangular"}, "locate": {"scheme": "healpix", "resolution": 1}}
FUNCTIONS = [
    name
    for name in hpxtool.__all__
    if "progress" in getattr(getattr(getattr(hpxtool, name), "__signature__", None), "parameters", ())
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_argument_takes_just_any_object(workspace, name):
    function = getattr(hpxtool, name)
    parameters = inspect.signature(function).parameters
    paths = {key: workspace.map for key, each in parameters.items() if each.kind != each.KEYWORD_ONLY}
    if name == "merge":
        paths["sources"] = [workspace.map]
    for key in parameters:
        for wrong in (object(), [[1.5]], b"x"):
            with pytest.raises(hpxtool.OptionError, match=f"^{key} is .* but must be"):
                function(**paths | NEEDED.get(name, {}) | {key: wrong})
    with pytest.raises(TypeError, match="colums"):
        function(**paths, colums=1)


def test_numpy_numbers_lists_and_paths_serve(workspace):
    write_map(workspace.map, index_map(4))
    hpxtool.grid(
        str(workspace.map),
        Path(workspace.image),
        nside=np.int64(2),
        region=np.array([0, 0, 30.0]),
        columns=[np.int32(1)],
        max_size=1e9,
    )
    assert read(workspace.image)[1]["HPXNSIDE"] == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: hpxtool.map_to_image([[1], [1, 2]], ordering="ring"),
        lambda: hpxtool.map_to_image(np.ones(12), ordering=np.ones(2)),
        lambda: hpxtool.image_to_map(np.ones((5, 5)), {"CTYPE1": "x"}, ordering="ring"),
        lambda: hpxtool.image_to_map(np.ones((5, 5)), None, ordering="ring"),
        lambda: hpxtool.pixelisation(["healpix"], 1),
        lambda: hpxtool.pixelisation("healpix", "4"),
    ],
)
def test_the_array_functions_refuse_wrong_types_too(call):
    with pytest.raises(hpxtool.HpxError):
        call()


@pytest.mark.parametrize("name", ["huge.fits", "huge.fits.gz"])
def test_a_huge_output_is_announced_before_any_of_it_is_written(workspace, name):
    write_partial(workspace.map, 4096, np.arange(1024), np.ones(1024, "f4"), ORDERING="NESTED")
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(hpxtool.HpxNotice, match=r"take 1\.6 GiB.*crop=True"),
    ):
        hpxtool.grid(workspace.map, workspace.folder / name)
    assert list(workspace.folder.iterdir()) == [workspace.map]
    assert read(workspace.grid(crop=True))[0].shape == (32, 32)
