"""Running independent jobs on threads, with a progress bar once they take a while."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

from pdcalib.arrays import Floats, Ints
from pdcalib.blas import single_threaded_blas

Job = TypeVar("Job")
Result = TypeVar("Result")

QUIET_SECONDS = 2.0
_CELLS_IN_CACHE = 1_000_000


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """How many threads run the jobs, and whether a progress bar is shown.

    `n_jobs` None or -1 uses every core; `progress` None shows a bar only to a person.
    """

    n_jobs: int | None = None
    progress: bool | None = None

    def map(self, work: Callable[[Job], Result], jobs: Sequence[Job], label: str) -> list[Result]:
        """What `work` returns for each job, in order. BLAS is held to one thread meanwhile."""
        with ExitStack() as stack:
            stack.enter_context(single_threaded_blas())
            threads = min(_cores() if self.n_jobs in (None, -1) else self.n_jobs or 1, len(jobs))
            results: Iterator[Result] = map(work, jobs)
            if threads > 1:
                pool = ThreadPoolExecutor(threads)
                # On Ctrl-C, drop the queue and do not wait for the jobs under way.
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                results = pool.map(work, jobs)
            return list(self.track(results, len(jobs), label))

    def stretches(
        self, work: Callable[[slice], Result], rows: int, width: int, least: int = 1
    ) -> list[Result]:
        """What `work` returns for each slice of a wide array's rows, short enough for the cache.

        Every slice but the last has at least `least` rows.
        """
        length = max(_CELLS_IN_CACHE // max(width, 1), least)
        spans = [slice(start, min(start + length, rows)) for start in range(0, rows, length)]
        return replace(self, progress=False).map(work, spans, "")

    def take(self, values: Floats, rows: Ints, out: Floats) -> Floats:
        """`out`, filled with `values[rows]`. Threads share the main cost, which is new pages."""

        def work(span: slice) -> None:
            out[span] = values[rows[span]]

        self.stretches(work, *out.shape)
        return out

    def track(self, items: Iterable[Result], count: int, label: str) -> Iterable[Result]:
        """The items, behind a progress bar if going through them takes a while."""
        if count < 2 or not self._shows_progress():
            return items
        from tqdm import tqdm

        return tqdm(items, label, count, leave=False, delay=QUIET_SECONDS, unit="batch")

    @contextmanager
    def writing(self, tables: int) -> Iterator[Callable[[], object]]:
        """A call to make after each table. The bar stays until the block has saved their file."""
        if not self._shows_progress():
            yield lambda: None
            return
        from tqdm import tqdm

        # Saving can take as long again as the tables did, and gives no chance to start a bar.
        with tqdm(
            None, "Writing", tables, leave=False, delay=QUIET_SECONDS / 2, unit="table"
        ) as bar:
            yield bar.update

    def _shows_progress(self) -> bool:
        if self.progress is not None:
            return self.progress
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
