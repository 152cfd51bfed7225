"""`afdmkit design`."""

from dataclasses import asdict
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit._report import Table
from afdmkit.cli import _console, _running
from afdmkit.design import PilotDesign
from afdmkit.engine._describing import wire
from afdmkit.formats import write_table


def design(
    flowgraph: str,
    plugins: list[Path] | None,
    settings: list[str] | None,
    output: Path,
    force: bool,
) -> None:
    if output.suffix.lower() != ".csv":
        raise InputError(f"a pilot is saved as CSV. Name it {output.with_suffix('.csv')}.")
    _console.require_free([output], force)
    graph = _running.build(flowgraph, plugins, ["pilot.type=designed", *(settings or [])])
    found = getattr(wire(graph).blocks["pilot"], "design", None)
    if not isinstance(found, PilotDesign):
        raise InputError("this command designs the pilot. Leave pilot.type unset.")
    rows = zip(found.indices, found.values.real, found.values.imag, strict=True)
    write_table(output, ["index", "re", "im"], rows)
    ours, theirs = asdict(found.score), asdict(found.zadoff_chu)
    scores = [[name, f"{ours[name]:.3g}", f"{theirs[name]:.3g}"] for name in ours]
    title = "On scenes not used in the design, with pilots at 30 dB and an SNR of 20 dB"
    _console.show(Table(title, ["", "designed", "zadoff_chu"], scores))
    _console.say(f"Wrote {output}. Use it with --set pilot=given --set pilot.symbols={output}")
