import numpy as np
import pytest

from tests.laws.forms import Folder


@pytest.fixture
def folder(tmp_path, seed, request):
    return Folder(tmp_path, np.random.default_rng([seed, *request.node.originalname.encode()]))
