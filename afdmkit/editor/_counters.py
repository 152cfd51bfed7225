"""What a running graph's devices have counted: the lock, the rate and the losses."""

from contextlib import suppress
from time import monotonic

from afdmkit import InputError, Run
from afdmkit.editor._sources import Source

# Rates are over this long, which also keeps the digits still enough to read.
_SECONDS = 0.5
# The lock is in doubt when this many frames in a row are flagged, or all since the last look.
_LATEST_FRAMES = 64

Table = dict[str, str]


class Counters:
    """A table of words and numbers for each block that counts, such as a live source."""

    def __init__(self, run: Run, source: Source) -> None:
        self._run, self._blocks = run, list(source.reading.outline.types)
        self._starts = source.in_role("frame_start")[:1]
        self._tables: dict[str, Table] = {}
        self._totals: dict[str, float] = {}
        self._looked = monotonic()

    def tables(self) -> dict[str, Table]:
        now = monotonic()
        if now - self._looked >= _SECONDS:
            self._tables, self._looked = self._look(now - self._looked), now
        return self._tables

    def _look(self, seconds: float) -> dict[str, Table]:
        tables, arrived = {}, 0.0
        for block in self._blocks:
            # A block that nothing reads takes no part in the run.
            with suppress(InputError):
                if counts := self._run.status(block):
                    new = self._growth(block, counts.get("samples", 0))
                    tables[block] = _table(counts, new / seconds)
                    arrived += new
        for port in self._starts if tables else ():
            with suppress(InputError):
                tables[port.partition(".")[0]] = self._lock(port, seconds, arriving=arrived > 0)
        return tables

    def _lock(self, port: str, seconds: float, *, arriving: bool) -> Table:
        seen = self._run.watch(port, _LATEST_FRAMES)
        new = int(self._growth(port, seen.end if seen else 0))
        if seen and new:
            recent = set(range(len(seen.items))[-new:])
            flagged = {tag.position for tag in seen.tags if tag.key == "flag"}
            lock = "in doubt" if recent <= flagged else "locked"
        else:
            lock = "searching" if arriving else "waiting for samples"
        return {"lock": lock, "rate": f"{new / seconds:,.0f} frames/s"}

    def _growth(self, name: str, total: float) -> float:
        before, self._totals[name] = self._totals.get(name, 0), total
        return total - before


def _table(counts: dict[str, float], rate: float) -> Table:
    table = {"rate": f"{rate / 1e6:.3g} MS/s"} if "samples" in counts else {}
    for name, count in counts.items():
        table[name.replace("_", " ")] = f"{count:,.12g}"
    if counts.get("skipped_samples") and counts.get("samples"):
        table["share skipped"] = f"{counts['skipped_samples'] / counts['samples']:.1%}"
    return table
