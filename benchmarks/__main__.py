"""Print every ratio, or those of the groups named on the command line."""

import argparse
import os
import platform
from collections.abc import Callable, Iterator

from threadpoolctl import threadpool_limits

from afdmkit._arrays import keep_heap
from benchmarks import (
    chains,
    detectors,
    editor,
    front_end,
    kernels,
    live,
    maps,
    prediction,
    radar,
    recording,
    scaling,
    streams,
    studies,
    sweeps,
)
from benchmarks.measuring import Row

GROUPS: dict[str, Callable[[], Iterator[Row]]] = {
    "chains": chains.measure,
    "estimators": kernels.estimators,
    "compiling": kernels.compiling,
    "bounds": kernels.crbs,
    "prediction": prediction.measure,
    "radar": radar.measure,
    "detectors": detectors.measure,
    "maps": maps.measure,
    "recording": recording.captures,
    "receiver": recording.receiver,
    "front_end": front_end.measure,
    "cores": streams.cores,
    "endless": streams.endless,
    "live": live.measure,
    "start": studies.start_up,
    "scaling": scaling.measure,
    "sweeps": sweeps.measure,
    "workers": studies.workers,
    "reproduce": studies.reproduce,
    "editor": editor.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(GROUPS))
    parser.add_argument("--duration", type=float, default=300, help="seconds that live runs for")
    parser.add_argument("--rate", type=float, default=15.36e6, help="samples a second for live")
    arguments = parser.parse_args()
    chosen = arguments.groups or list(GROUPS)
    groups = GROUPS | {"live": lambda: live.measure(arguments.duration, arguments.rate)}
    for name in set(chosen) - GROUPS.keys():
        parser.error(f"unknown group {name!r}; choose from {', '.join(GROUPS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured | Target | Met | Behind the ratio |\n|---|---|---|---|---|")
    # The baselines get the same warm heap as our code.
    keep_heap()
    with threadpool_limits(1):
        for name in chosen:
            for row in groups[name]():
                print(row, flush=True)


if __name__ == "__main__":
    main()
