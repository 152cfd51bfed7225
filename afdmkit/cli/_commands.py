"""The commands. Each imports its code when it runs, so that --help is quick."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from afdmkit.cli import _flags as flags

app = typer.Typer(
    help="Blocks, estimators and bounds for AFDM sensing and communication.\n\n"
    "Start with `afdmkit run isac`. `afdmkit info` lists the bundled flowgraphs.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"afdmkit {version('afdmkit')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    flowgraph: flags.Flowgraph,
    settings: flags.Settings = None,
    sweep: flags.Sweeps = None,
    stop: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE", help="Stop early: metric=NAME with confidence=0.1 or errors=100."
        ),
    ] = None,
    record: Annotated[
        list[str] | None, Option(metavar="NAME=BLOCK.PORT", help="Record one more stream.")
    ] = None,
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", help="End in good order after this long; inf is until Ctrl-C."),
    ] = None,
    allow: flags.Allow = None,
    seed: flags.Seed = 0,
    output: flags.Output = None,
    force: flags.Force = False,
    resume: flags.Resume = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    plugin: flags.Plugins = None,
    batch: flags.Batch = None,
    profile: flags.Profile = False,
    like: flags.Like = None,
    dataset: flags.Dataset = None,
    raw_type: flags.RawType = None,
    iq_axis: flags.IqAxis = None,
    json: flags.Json = False,
) -> None:
    """Run a flowgraph, show its results and record them."""
    from afdmkit.cli import _console, _running
    from afdmkit.runner._run import Options

    options = Options(
        output, force, resume, workers, scheduler, duration=duration, allow=allow or ()
    )
    with _console.json_output(json) as document:
        variables = {"like": like, "dataset": dataset, "raw_type": raw_type, "iq_axis": iq_axis}
        graph = _running.build(flowgraph, plugin, settings, sweep, stop, record, variables)
        display = _running.Display(profile, document if json else None)
        _running.run(graph, seed, batch, options, display)


@app.command()
def replay(
    capture: flags.Capture,
    settings: flags.Settings = None,
    sweep: flags.Sweeps = None,
    output: flags.Output = None,
    force: flags.Force = False,
    resume: flags.Resume = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    plugin: flags.Plugins = None,
    batch: flags.Batch = None,
    profile: flags.Profile = False,
    json: flags.Json = False,
) -> None:
    """Rerun what lies downstream of a capture's signal."""
    from afdmkit.cli import _console, _running
    from afdmkit.runner._run import Options

    options = Options(output, force, resume, workers, scheduler)
    with _console.json_output(json) as document:
        display = _running.Display(profile, document if json else None)
        _running.replay(capture, plugin, settings, sweep, batch, options, display)


@app.command()
def edit(
    flowgraph: Annotated[
        str | None, Argument(help="A TOML file, a capture, or a bundled name such as isac.")
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, help="Any free one by default.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    plugin: flags.Plugins = None,
    allow: flags.Allow = None,
    workers: flags.Workers = None,
) -> None:
    """Draw, run and watch a flowgraph in your browser."""
    from afdmkit.cli import _editing

    _editing.edit(flowgraph, port, not no_browser, plugin or [], allow or [], workers)


@app.command()
def check(
    file: Annotated[str, Argument(help="A flowgraph or a capture.")],
    settings: flags.Settings = None,
    sweep: flags.Sweeps = None,
    plugin: flags.Plugins = None,
) -> None:
    """Check a flowgraph without running it, or a capture for damage."""
    from afdmkit.cli import _inspecting

    _inspecting.check(file, plugin, settings, sweep)


@app.command()
def info(
    file: Annotated[str | None, Argument(help="A capture, a flowgraph or a recording.")] = None,
    dataset: flags.Dataset = None,
    raw_type: flags.RawType = None,
    iq_axis: flags.IqAxis = None,
    plugin: flags.Plugins = None,
    json: flags.Json = False,
) -> None:
    """Describe a file, or list the bundled flowgraphs."""
    from afdmkit.cli import _console, _inspecting

    reading = {"dataset": dataset, "raw_type": raw_type, "iq_axis": iq_axis}
    with _console.json_output(json) as document:
        if plugin:
            _console.load_plugins(plugin)
        _inspecting.info(file, reading, document if json else None)


@app.command()
def blocks(
    name: Annotated[str | None, Argument(help="A block to describe in full.")] = None,
    plugin: flags.Plugins = None,
    markdown: Annotated[bool, Option("--markdown", help="Print the whole reference page.")] = False,
) -> None:
    """List the installed blocks and file readers, or describe one."""
    from afdmkit.cli import _blocks

    _blocks.show(name, plugin, markdown)


@app.command("import")
def import_(
    file: Annotated[Path, Argument(help="A recording; `afdmkit blocks` lists the formats.")],
    output: flags.RequiredOutput,
    dataset: flags.Dataset = None,
    raw_type: flags.RawType = None,
    iq_axis: flags.IqAxis = None,
    sample_rate: Annotated[float | None, Option(metavar="HZ", help="If the file lacks it.")] = None,
    carrier: Annotated[float | None, Option(metavar="HZ", help="If the file lacks it.")] = None,
    force: flags.Force = False,
    plugin: flags.Plugins = None,
) -> None:
    """Convert someone else's recording to a capture."""
    from afdmkit.cli import _console, _importing
    from afdmkit.formats import open_recording

    _console.load_plugins(plugin)
    _importing.require_foreign(file, output)
    recording = open_recording(file, dataset=dataset, raw_type=raw_type, iq_axis=iq_axis)
    _importing.store(recording, file.name, sample_rate, carrier, output, force)


@app.command()
def export(
    capture: flags.Capture,
    output: Annotated[
        Path, Option("--output", "-o", help="A .csv, .mat, .sigmf-meta, .sigmf or raw file.")
    ],
    stream: Annotated[list[str] | None, Option(metavar="NAME", help="The stream to write.")] = None,
    at: flags.At = None,
    per_scene: Annotated[
        bool, Option("--per-scene", help="For CSV: every scene's metrics, not their summary.")
    ] = False,
    where: flags.Where = None,
    metric: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="For CSV: a metric to write, such as mse.delay; else all."),
    ] = None,
    peak: Annotated[float | None, Option(help="For a radio: scale I and Q to this peak.")] = None,
    plugin: flags.Plugins = None,
    force: flags.Force = False,
) -> None:
    """Write a capture's results or signals for other tools."""
    from afdmkit.cli import _console, _exporting

    _console.load_plugins(plugin)
    _exporting.export(
        capture, output, stream or [], at, per_scene, where, metric or [], peak, force
    )


@app.command()
def plot(
    capture: flags.Capture,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .svg, .pdf or .eps file; else CAPTURE.png."),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            help="curves, surface, spectrum, constellation, ambiguity, map, tracks, channel, or "
            "the name of one of the flowgraph's [plots]."
        ),
    ] = None,
    metric: Annotated[list[str] | None, Option(metavar="NAME", help="A metric to draw.")] = None,
    x: Annotated[str | None, Option("--x", metavar="NAME", help="The axis to draw along.")] = None,
    statistic: Annotated[str | None, Option(help="mean or median.")] = None,
    where: flags.Where = None,
    at: flags.At = None,
    scene: Annotated[int | None, Option(help="The scene to show, counted from 0.")] = None,
    stream: Annotated[str | None, Option(metavar="NAME", help="The stream to show.")] = None,
    size: Annotated[
        str | None, Option(help="A journal's width: column (3.5 inches) or page (7.16).")
    ] = None,
    plugin: flags.Plugins = None,
    force: flags.Force = False,
) -> None:
    """Draw what a capture holds."""
    from afdmkit.cli import _console, _plotting

    _console.load_plugins(plugin)
    shown = {"kind": kind, "metric": metric or (), "stream": stream, "statistic": statistic}
    chosen = {"where": where, "at": _console.settings(at, "--at"), "scene": scene}
    _plotting.plot(capture, output, force, x=x, size=size, **shown, **chosen)


@app.command()
def graph(
    flowgraph: flags.Flowgraph,
    settings: flags.Settings = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .svg, .pdf or .mmd file; else Mermaid is printed."),
    ] = None,
    plugin: flags.Plugins = None,
    force: flags.Force = False,
) -> None:
    """Draw a flowgraph's blocks and streams."""
    from afdmkit.cli import _plotting, _running

    _plotting.graph(_running.build(flowgraph, plugin, settings), output, force)


@app.command()
def reproduce(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")],
    quick: Annotated[
        bool, Option("--quick", help="Fewer points and scenes, in under a minute.")
    ] = False,
    seed: flags.Seed = 0,
    force: flags.Force = False,
    resume: flags.Resume = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    plugin: flags.Plugins = None,
) -> None:
    """Redo the paper's four figures, and test its claims."""
    from afdmkit.cli import _console, _reproducing
    from afdmkit.runner._run import Options

    _console.load_plugins(plugin)
    _reproducing.reproduce(output, quick, seed, Options(None, force, resume, workers, scheduler))


@app.command()
def recover(
    file: Annotated[Path, Argument(help="The output of the interrupted run.")],
    force: Annotated[bool, Option("--force", help="Replace another run's capture there.")] = False,
) -> None:
    """Make a capture of what an interrupted run left."""
    from afdmkit.cli import _inspecting

    _inspecting.recover(file, force)


@app.command()
def design(
    output: Annotated[Path, Option("--output", "-o", help="The CSV file to write.")],
    flowgraph: flags.Flowgraph = "link",
    settings: flags.Settings = None,
    plugin: flags.Plugins = None,
    force: flags.Force = False,
) -> None:
    """Design a pilot for a flowgraph's link, and save it."""
    from afdmkit.cli import _designing

    _designing.design(flowgraph, plugin, settings, output, force)


@app.command()
def companion(
    folder: Annotated[
        Path | None, Option(help="Where to put it, if not among your own Companion blocks.")
    ] = None,
    example: Annotated[
        Path | None, Option(metavar="FILE.grc", help="Also write an example that uses it.")
    ] = None,
    force: flags.Force = False,
) -> None:
    """Install the block that runs a flowgraph in GNU Radio Companion."""
    from afdmkit.cli import _companion

    _companion.install(folder, example, force)


@app.command("new-plugin")
def new_plugin(
    name: Annotated[str, Argument(help="The folder to write, and the package's name.")],
    force: flags.Force = False,
) -> None:
    """Write a small plugin package to start from."""
    from afdmkit.cli import _new_plugin

    _new_plugin.create(name, force)
