import threading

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
