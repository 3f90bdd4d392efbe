"""Timing and memory helpers shared by the benchmarks."""

import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path


def seconds(call, repeats=5):
    """The fastest of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def settled(call):
    """The fastest of three runs, or of as many as fill a second."""
    first = seconds(call, 3)
    return min(first, seconds(call, int(1 / first))) if first < 0.3 else first


def in_turn(first, second, repeats=7):
    """The fastest time of each, run alternately so that both meet the same machine."""
    pairs = [(seconds(first, 1), seconds(second, 1)) for _ in range(repeats)]
    return tuple(map(min, zip(*pairs, strict=True)))


def peak_gb():
    """The most memory that this process has held, its inputs included."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not inherit the peak of the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def allocated_gb(call):
    """The most that Python and numpy allocate during one call."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def run_cases(cases, run=lambda case: case()):
    """Those named on the command line, or all, each in a process of its own."""
    from pdcalib import CalibWarning  # The peers' processes use this module without pdcalib.

    named = {case.__name__: case for case in cases}
    if len(sys.argv) == 2:
        warnings.simplefilter("ignore", CalibWarning)
        run(named[sys.argv[1]])
    else:
        for name in sys.argv[1:] or named:
            subprocess.run([sys.executable, sys.argv[0], name], check=True)
