import numpy as np
import pytest

from hpxtool.io import buffers
from tests.laws.forms import Folder


@pytest.fixture
def folder(tmp_path, seed, request):
    return Folder(tmp_path, np.random.default_rng([seed, *request.node.originalname.encode()]))


@pytest.fixture(autouse=True)
def _uninitialised_memory_is_never_zero(monkeypatch):
    """Fresh memory is mostly 0, which hides the use of values that were never set."""
    empty = buffers.empty

    def filled(shape, dtype):
        array = empty(shape, dtype)
        array.reshape(-1).view("u1")[:] = 0xC3
        return array

    monkeypatch.setattr(buffers, "empty", filled)
