"""Sweeps of one-frame points: time against their number, and memory at the limit."""

from collections.abc import Iterator
from tempfile import TemporaryDirectory

from benchmarks.measuring import Row, command, seconds
from benchmarks.memory import peak_of_all_processes


def sweep(points: int) -> tuple[float, float]:
    """Seconds and peak MB. Each point has a pilot of its own, which is the worst for memory."""
    powers = ",".join(f"{20 + 20 * point / points:g}" for point in range(points))
    peaks = []
    with TemporaryDirectory() as folder:
        line = f"run isac --set scenes=1 --set frames=1 --sweep pilot_power_db={powers}"
        arguments = [*command(f"{line} --workers 2 -o"), f"{folder}/sweep.h5"]
        return seconds(lambda: peaks.append(peak_of_all_processes(arguments))), peaks[0]


def measure() -> Iterator[Row]:
    # A short sweep first, in which the kernels are compiled.
    sweep(2)
    (short, _), (long, peak) = sweep(1_000), sweep(10_000)
    detail = f"{long:.0f} and {short:.0f} s, two workers"
    yield Row("10,000 points of `isac`", long / short, "x the time of 1,000", detail, at_most=12)
    yield Row("10,000 points of `isac`", peak, "MB", "all processes together", at_most=2000)
