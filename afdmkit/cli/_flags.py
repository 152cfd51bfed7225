"""The arguments and flags that several commands share, as types for their parameters."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Flowgraph = Annotated[str, Argument(help="A TOML file, or a bundled name such as isac.")]
Capture = Annotated[Path, Argument(help="An HDF5 capture.")]
Output = Annotated[Path | None, Option("--output", "-o", help="The file to write.")]
RequiredOutput = Annotated[Path, Option("--output", "-o", help="The file to write.")]
Force = Annotated[bool, Option("--force", help="Replace what is there.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a variable or a BLOCK.PARAMETER."),
]
Sweeps = Annotated[
    list[str] | None,
    Option(
        "--sweep",
        metavar="NAME=VALUES",
        help="Run for each of V1,V2,... or START:STEP:STOP, STOP included. Several make a grid.",
    ),
]
Plugins = Annotated[
    list[Path] | None,
    Option("--plugin", metavar="FILE.py", help="Load blocks and readers from a loose file."),
]
Like = Annotated[
    str | None,
    Option(metavar="FILE", help="For receiver and live: the sent file, for the frame's settings."),
]
Workers = Annotated[
    int | None, Option(help="Local processes; all cores by default. 1 shows tracebacks.")
]
Allow = Annotated[
    list[str] | None,
    Option(metavar="WHAT", help="transmit keys a radio; network reaches beyond this computer."),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Resume = Annotated[
    bool, Option("--resume", help="Finish an interrupted run with the same settings.")
]
Batch = Annotated[int | None, Option(help="Items per call of a block; about 3 MB by default.")]
Profile = Annotated[bool, Option("--profile", help="Show the time spent in each block.")]
Json = Annotated[bool, Option("--json", help="Print the results as JSON, and nothing else.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Where = Annotated[
    str | None, Option(metavar="RULE", help='Keep only some scenes: "weakest_path >= 0.1".')
]
Dataset = Annotated[
    str | None, Option(help="The array to read, if there are several; I,Q joins two.")
]
RawType = Annotated[str | None, Option(help="Such as cf32, ci16 or cu8, for raw samples.")]
IqAxis = Annotated[int | None, Option(help="The axis of 2 that holds I and Q.")]
At = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Pick a point of a sweep.")]
