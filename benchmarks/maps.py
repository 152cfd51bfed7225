"""Range-Doppler maps with CFAR: against real time, and as the burst and the array grow."""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import afdmkit
from afdmkit.maps import Cfar, RangeDoppler
from afdmkit.model import Link
from benchmarks.measuring import SCENE, Row, alternate, repeated

RATE, BURST, WIDTH = 15.36e6, 128, 266
_ROUNDS, _SHORT, _LONG = 50, 32, 432


def measure() -> Iterator[Row]:
    for name, known_data in (("pilot", False), ("known frames", True)):
        each = partial(repeated, detection(BURST, 1, known_data), _ROUNDS)
        with ThreadPoolExecutor(2) as pool:
            (both,) = alternate(partial(twice_at_once, pool, each))
        yield _real_time(f"Map and CFAR, {name}", 2 * _ROUNDS / both)
    yield from_a_file()
    works = detection(BURST // 4, 2), detection(10 * BURST // 4, 2), detection(BURST // 4, 20)
    times, peaks = alternate(*works), [peak_bytes(work) for work in works]
    for place, axis in ((1, "burst"), (2, "antennas")):
        for what, values in (("time", times), ("memory", peaks)):
            ratio = values[place] / values[0]
            yield Row(f"Map and CFAR, ten times the {axis}", ratio, f"times the {what}", at_most=12)


def detection(burst: int, antennas: int, known_data: bool = True) -> Callable[[], object]:
    link = Link.paper(burst=burst, antennas=antennas, delay_model="centered")
    sent, received = link.simulate([[*row, 20][: len(link.columns)] for row in SCENE], burst)
    mapper = RangeDoppler(link, known_data=known_data)
    cfar = Cfar(mapper)
    return lambda: cfar.targets(mapper(received, sent if known_data else None))


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def from_a_file() -> Row:
    """All of `receiver_map` on two cores. A short file's time is taken off, as it is start-up."""
    link = Link.paper(burst=BURST, delay_model="centered")
    received = link.simulate(SCENE, BURST)[1]
    burst = link.waveform.modulate(received, WIDTH - link.n).astype("<c8").tobytes()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        runs = []
        for count in (_SHORT, _LONG):
            path = Path(folder, f"{count}.cf32")
            path.write_bytes(burst * count)
            settings = {"source": str(path), "start": 0, "sample_rate": RATE, "carrier": 50e9}
            runs.append(partial(afdmkit.run, "receiver_map", settings, workers=2))
        short, long = alternate(*runs, rounds=3)
    return _real_time("`receiver_map` from a file", (_LONG - _SHORT) / (long - short))


def twice_at_once(pool: ThreadPoolExecutor, work: Callable[[], object]) -> None:
    for future in [pool.submit(work), pool.submit(work)]:
        future.result()


def _real_time(work: str, bursts_per_second: float) -> Row:
    speed = bursts_per_second * BURST * WIDTH
    work = f"{work}, bursts of {BURST}, two cores"
    return Row(work, speed / RATE, "times real time", f"{speed / 1e6:.1f} MS/s", at_least=1)
