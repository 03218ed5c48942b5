"""Every public function documents its arguments, and its examples run."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import hpxtool
from hpxtool.shared_options import UNLISTED
from tests.support import noise, write_map

PUBLIC = {name: getattr(hpxtool, name) for name in dir(hpxtool)}
PUBLIC |= {f"Map.{name}": getattr(hpxtool.Map, name) for name in dir(hpxtool.Map) if not name.startswith("_")}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isroutine(each) and name != "Map.close"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_documented_and_shows_its_default(name):
    function = PUBLIC[name]
    text = inspect.getdoc(function)
    assert re.search(r"^(Returns|Yields)\n-+$.*^Examples\n-+$", text, re.MULTILINE | re.DOTALL)
    documented = {
        each.strip(" *") for line in re.findall(r"^(\S.*?) : ", text, re.MULTILINE) for each in line.split(",")
    }
    parameters = inspect.signature(function).parameters
    assert set(parameters) - documented - {"self"} == set(UNLISTED.get(name, ()))
    assert all(parameter.default is not ... for parameter in parameters.values())


@pytest.mark.parametrize("name", [*FUNCTIONS, "Map"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = {name: noise(16, seed=seed) for seed, name in enumerate(["I_STOKES", "Q_STOKES", "U_STOKES"])}
    write_map(Path("map.fits"), columns, COORDSYS="G")
    namespace = {"hpxtool": hpxtool, "np": np, "Path": Path}
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), namespace, name, None, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpxtool.HpxNotice)
        failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert (failed, attempted > 0) == (0, True)
