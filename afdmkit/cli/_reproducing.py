"""`afdmkit reproduce`."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from afdmkit import plots
from afdmkit._errors import InputError
from afdmkit._report import Table
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._tables import summary_table
from afdmkit.capture._workspace import partial_folder
from afdmkit.cli import _console, _running
from afdmkit.cli._plotting import write
from afdmkit.engine._document import bundled
from afdmkit.engine._graph import configure
from afdmkit.formats import write_table
from afdmkit.paper._figures import FIGURES, NO_WEAK_PATH, PaperFigure
from afdmkit.paper._page import number, page
from afdmkit.paper._tables import tally, verdicts
from afdmkit.paper._verdicts import Verdict
from afdmkit.plots._sheet import render
from afdmkit.runner._run import Options, check_options
from afdmkit.runner._study import Study, prepare

_PAGE, _CLAIMS, _NO_WEAK_PATHS = "index.html", "claims.csv", "pilot_length_no_weak_path.csv"
_SUFFIXES = (".h5", ".csv", ".png", ".pdf", ".toml")


def reproduce(folder: Path, quick: bool, seed: int, options: Options) -> None:
    started = time.perf_counter()
    studies = [_study(figure, quick, seed) for figure in FIGURES]
    check_options(studies[0], replace(options, output=folder))
    _prepare_folder(folder, options)
    captures, pictures = {}, {}
    with ExitStack() as stack:
        for figure, study in zip(FIGURES, studies, strict=True):
            output = folder / f"{figure.name}.h5"
            capture = stack.enter_context(_running.watch(study, replace(options, output=output)))
            captures[figure.name] = capture
            pictures[figure.name] = _write_figure(folder, figure, capture)
        strong = summary_table(contents_of(captures["pilot_length"]), NO_WEAK_PATH)
        write_table(folder / _NO_WEAK_PATHS, *strong)
        found = verdicts(captures)
        _write_claims(folder / _CLAIMS, found)
        write(folder / _PAGE, page(captures, pictures, found, quick).encode())
    rows = [[one.claim.text, one.claim.statistic, number(one.value), one.outcome] for one in found]
    _console.show(Table("", ["claim", "statistic", "value", "verdict"], rows, tally(found)))
    _console.say(f"Done in {time.perf_counter() - started:.0f} s. Open {folder / _PAGE}")


def _study(figure: PaperFigure, quick: bool, seed: int) -> Study:
    changes = (figure.quick_settings, figure.quick_sweep) if quick else (None, None)
    return prepare(configure(figure.flowgraph, *changes), seed)


def _prepare_folder(folder: Path, options: Options) -> None:
    """Refuse before any work if something would be overwritten, or cannot be written."""
    names = [figure.name + suffix for figure in FIGURES for suffix in _SUFFIXES]
    paths = [folder / name for name in (_PAGE, _CLAIMS, _NO_WEAK_PATHS, *names)]
    for path in () if options.force or options.resume else paths:
        if path.exists() or partial_folder(path).exists():
            raise InputError(
                f"{folder} holds an earlier run's {path.name}. Add --resume to finish that run or "
                "--force to replace it, or choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if options.force and not options.resume:
            # If this run stops early, no old page or figure may pass for one of its own.
            for path in paths:
                path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write in the folder {folder}: {error.strerror}. Choose another."
        ) from None


def _write_figure(folder: Path, figure: PaperFigure, capture: Capture) -> bytes:
    """Write a study's table, pictures and flowgraph, and return the PNG."""
    stem, drawn = folder / figure.name, plots.plot(capture)
    write_table(stem.with_suffix(".csv"), *summary_table(contents_of(capture)))
    if not stem.with_suffix(".toml").exists():
        write(stem.with_suffix(".toml"), bundled()[figure.flowgraph].read_bytes())
    picture = render(drawn, "png")
    write(stem.with_suffix(".png"), picture)
    write(stem.with_suffix(".pdf"), render(drawn, "pdf"))
    return picture


def _write_claims(path: Path, found: list[Verdict]) -> None:
    header = ["figure", "claim", "rule", "statistic", "value", "low", "high", "verdict", "reason"]
    rows = [
        [
            *(one.claim.figure, one.claim.text, one.claim.rule, one.claim.statistic),
            *(one.value, one.low, one.high, one.outcome, one.reason),
        ]
        for one in found
    ]
    write_table(path, header, rows)
