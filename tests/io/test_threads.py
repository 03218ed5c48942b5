"""The ordered map over threads."""

import threading
from collections.abc import Callable, Iterator
from functools import partial

import pytest

from hpxtool.io.threads import ordered_map


def test_results_keep_their_order_when_a_later_job_finishes_first() -> None:
    second_is_done = threading.Event()
    jobs: list[Callable[[], object]] = [partial(second_is_done.wait, 10), second_is_done.set]
    assert list(ordered_map(jobs, 2)) == [True, None]


@pytest.mark.parametrize(("small_jobs", "expected"), [(False, 3), (True, 7)])
def test_few_jobs_are_started_ahead_of_the_results(small_jobs: bool, expected: int) -> None:
    started = []

    def jobs() -> Iterator[Callable[[], int]]:
        for number in range(100):
            started.append(number)
            yield partial(int, number)

    results = ordered_map(jobs(), 2, small_jobs=small_jobs)
    assert next(results) == 0
    results.close()
    assert len(started) == expected


def test_a_job_may_use_ordered_map_itself() -> None:
    def total(count: int) -> int:
        return sum(ordered_map((partial(int, number) for number in range(count)), 1))

    assert list(ordered_map((partial(total, count) for count in range(5)), 1)) == [0, 0, 1, 3, 6]


def test_an_error_reaches_the_caller_and_stops_the_threads() -> None:
    before = set(threading.enumerate())
    with pytest.raises(ValueError, match="invalid literal"):
        list(ordered_map((partial(int, text) for text in "12x45"), 2))
    assert set(threading.enumerate()) <= before
