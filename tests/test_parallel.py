import threading

import numpy as np
import pytest

from pdcalib import parallel
from pdcalib.parallel import Workers


@pytest.mark.parametrize(
    ("quiet", "progress", "shown"),
    [(0, True, True), (0, False, False), (3600, True, False)],
)
def test_the_bar_shows_only_on_long_work_and_when_wanted(
    monkeypatch, capsys, quiet, progress, shown
):
    monkeypatch.setattr(parallel, "QUIET_SECONDS", quiet)
    assert Workers(2, progress).map(abs, [-1, -2, -3], "Fitting") == [1, 2, 3]
    assert ("Fitting" in capsys.readouterr().err) == shown


def test_an_interrupt_drops_the_queue():
    started, release = [], threading.Event()

    def work(job):
        started.append(job)
        if job == 0:
            raise KeyboardInterrupt
        release.wait(30)

    with pytest.raises(KeyboardInterrupt):
        Workers(2, False).map(work, range(100), "Fitting")
    release.set()
    assert len(started) <= 3


@pytest.mark.parametrize("order", "CF")
def test_rows_are_taken_in_stretches(order, monkeypatch):
    monkeypatch.setattr(parallel, "_CELLS_IN_CACHE", 20)
    values, rows = np.arange(60.0).reshape(20, 3).copy(order), np.arange(31) * 7 % 20
    out = np.zeros((31, 5))
    parallel.Workers(2).take(values, rows, out[:, 1:4])
    np.testing.assert_array_equal(out, np.pad(values[rows], ((0, 0), (1, 1))))
