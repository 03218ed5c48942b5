import numpy as np
import pytest

from hpxtool.text.digits import format_rows

RANDOM = np.random.default_rng(1)
EDGES = np.array([0.01, 0.1, 1, 10, 100, 999, 0.5, 180, 2.0**-6])


@pytest.mark.parametrize(
    "values",
    [
        RANDOM.uniform(-400, 400, 50_000),
        RANDOM.uniform(-400, 400, 50_000).round(4),
        RANDOM.choice([-1, 1], 50_000) * 10 ** RANDOM.uniform(-5, 4, 50_000),
        RANDOM.integers(0, 2**28, 50_000) / 2**20,
        np.r_[EDGES, np.nextafter(EDGES, 0), -np.nextafter(EDGES, 1000), 0],
        np.array([np.nan, np.inf, -np.inf, -5e-324, -1.7976931348623157e308, 1e-7]),
    ],
    ids=["angles", "rounded", "any size", "ties", "edges", "extremes"],
)
def test_the_digits_are_pythons_and_read_back_exactly(values):
    words = format_rows([values[::2], values[1::2]]).decode().split()
    np.testing.assert_array_equal(list(map(float, words)), values)
    assert all(word in (f"{value:.15g}", f"{value:.17g}") for word, value in zip(words, values, strict=True))


def test_short_numbers_stay_short():
    assert format_rows([np.array([0.1, -0.0]), np.array([-83.63, 100.0])]) == b"0.1 -83.63\n0 100\n"
