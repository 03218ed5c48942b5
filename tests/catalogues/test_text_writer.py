import numpy as np
import pytest

from hpxtool.catalogues.text_writer import format_cells, format_rows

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
    assert format_rows([np.array([45.0, np.nan])]) == b"45\nnan\n"


def test_float32_has_numpys_shortest_digits_and_reads_back_exactly():
    bits = RANDOM.integers(0, 2**32, 60_000, dtype=np.uint32).view(np.float32)
    tens = np.float32(10.0 ** np.arange(-45, 39))
    edges = np.r_[tens, np.nextafter(tens, np.float32(0)), np.finfo(np.float32).max, 0, -0.0, np.inf]
    usual = RANDOM.normal(size=40_000) * 10 ** RANDOM.uniform(-5, 3, 40_000)
    values = np.concatenate([bits[~np.isnan(bits)], edges.astype("f4"), usual.astype("f4")])
    assert np.array(format_cells(values), float).astype("f4").tobytes() == values.tobytes()
    assert list(map(float, format_cells(values[-40_000:]))) == list(map(float, values[-40_000:].astype(str)))
    assert format_cells(np.float32([0.1, -2, 1500, 2.5e-7, 3e12])) == ["0.1", "-2", "1500", "2.5e-07", "3e+12"]
