"""The report: one HTML page that needs no other file."""

import math
from base64 import b64encode
from collections.abc import Mapping
from html import escape

from afdmkit._report import Table
from afdmkit.capture._reader import contents_of
from afdmkit.paper._figures import FIGURES
from afdmkit.paper._resampling import RESAMPLES
from afdmkit.paper._tables import Captures, flagged_scenes, medians, tally
from afdmkit.paper._verdicts import Verdict

_TITLE = "MCRB and MSE Analysis for Parameter Estimation in AFDM-ISAC Systems"
_MARKS = {"holds": "✓", "fails": "✗", "undecided": "?"}
_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.5rem }
img { display: block; max-width: 100%; margin: auto }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: 0.88rem;
        font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 0.35rem 0.6rem;
         border-bottom: 1px solid #ddd }
tbody th { background: #f1f4f7 }
small { display: block; color: #555 }
.value { white-space: nowrap }
.holds, .fails, .undecided { font-weight: bold; white-space: nowrap }
.holds { color: #00609a } .fails { color: #b04000 } .undecided { color: #555 }
.notice { background: #fdf1e3; padding: 0.6rem 0.9rem }
"""


def page(
    captures: Captures, pictures: Mapping[str, bytes], verdicts: list[Verdict], quick: bool
) -> str:
    """The report's HTML. `pictures` holds each figure as PNG."""
    manifest = contents_of(captures[FIGURES[0].name]).manifest
    versions = ", ".join(f"{name} {manifest.versions[name]}" for name in ("afdmkit", "numpy"))
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>afdmkit: {_TITLE}</title><style>{_CSS}</style></head><body>",
        f"<h1>{_TITLE}</h1>",
        "<p>The results of Ma, Tang, Xu, Luo, He and Zhang, computed afresh with seed "
        f"{manifest.seed} ({escape(versions)}). <b>{tally(verdicts)}</b></p>",
    ]
    if quick:
        parts.append(
            '<p class="notice">This is a quick run, with fewer points, scenes and frames than the '
            "paper. Leave out <code>--quick</code> for figures to quote.</p>"
        )
    for figure in FIGURES:
        picture = b64encode(pictures[figure.name]).decode()
        # A PNG gives its width here. One scale for all figures keeps their lettering alike.
        width = int.from_bytes(pictures[figure.name][16:20]) * 2 // 3
        parts += [
            f'<h2 id="{figure.name}">{figure.title}</h2>',
            f'<img alt="{figure.title}" width="{width}" src="data:image/png;base64,{picture}">',
            f"<p>{figure.caption} Flowgraph: <code>{figure.flowgraph}</code>.</p>",
            *(f'<p class="notice">{escape(note)}</p>' for note in captures[figure.name].notes),
        ]
    parts += [
        '<h2 id="claims">The claims</h2>',
        "<p>The paper makes its claims in words, and the limits are afdmkit's reading of them. It "
        "speaks of means only; the rows for medians ask whether the typical scene agrees. "
        f"Each value has a 95% interval from {RESAMPLES:,} bootstrap resamples "
        "of the scenes. A claim holds or fails only if the whole interval lies on one side of the "
        "limit.</p>",
        _claims(verdicts),
        _table(
            flagged_scenes(captures),
            "A scene is flagged where a bound's assumptions fail. In a near tie, two peaks are so "
            "close in height that the estimator takes either from frame to frame. That spoils "
            "the steps' variance, though not the LB. The figure that sets bounds against measured "
            "errors leaves such scenes out. The figures of bounds alone count them, so that every "
            "point and every bound covers the same scenes.",
        ),
        _table(medians(captures["pilot_length"])),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _claims(verdicts: list[Verdict]) -> str:
    rows = []
    for figure in FIGURES:
        rows.append(f'<tr><th colspan="5">{figure.title}</th></tr>')
        for verdict in (one for one in verdicts if one.claim.figure == figure.name):
            claim, outcome = verdict.claim, verdict.outcome
            rows.append(
                f"<tr><td>{escape(claim.text)}</td><td>{escape(claim.rule)}</td>"
                f'<td>{claim.statistic}</td><td class="value">{number(verdict.value)}'
                f"<small>{number(verdict.low)} to {number(verdict.high)}</small></td>"
                f'<td><span class="{outcome}">{_MARKS[outcome]} {outcome}</span>'
                f"<small>{verdict.reason}</small></td></tr>"
            )
    return _frame(["Claim", "Rule", "Statistic", "Value", "Verdict"], rows)


def number(value: float) -> str:
    """Three significant digits, or a dash for no value."""
    return f"{value:#.3g}".rstrip(".") if math.isfinite(value) else "-"


def _table(table: Table, introduction: str = "") -> str:
    rows = [f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in table.rows]
    return (
        f"<h2>{table.title}</h2>"
        + f"<p>{introduction}</p>" * bool(introduction)
        + f"{_frame(table.header, rows)}<p>{escape(table.caption)}</p>"
    )


def _frame(header: list[str], rows: list[str]) -> str:
    head, body = "".join(f"<th>{escape(name)}</th>" for name in header), "\n".join(rows)
    return (
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        "</div>"
    )
