"""Captures: what a run returns, and what opens a recorded file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self, overload

import numpy as np

from afdmkit._arrays import Array, Real
from afdmkit._displays import DISPLAYS
from afdmkit._errors import InputError, unknown
from afdmkit.capture._contents import Contents
from afdmkit.capture._labelled import data_frame, dataset
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._roles import with_conventional_roles
from afdmkit.capture._statistics import Summary
from afdmkit.capture._stored import StoredStream, StreamContents
from afdmkit.capture._tables import scene_table, summary_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Capture:
    """The results of a run: its recorded streams and its metrics, with all its settings.

    `run` returns one, and `Capture(path)` opens one that was recorded earlier. `capture["y"]` is a
    whole stream as an array of shape (items, ...). `metric` and `summary` give the scores by scene.
    Close a file when you are done, or open it in a `with` block.

    Args:
        path: The HDF5 file. The attribute `path` is None for a result that is only in memory.

    Examples:
        >>> import afdmkit
        >>> afdmkit.run("link", {"scenes": 2, "frames": 5}, output="link.h5").close()
        >>> with afdmkit.Capture("link.h5") as capture:
        ...     print(capture["y"].shape, capture.stopped())
        (10, 256) ran all 2 scenes
    """

    def __init__(self, path: str | Path) -> None:
        self.path: Path | None = Path(path)
        self._contents = Contents(path)

    @property
    def complete(self) -> bool:
        """Whether the run came to its end. It is False for what an interrupted run left."""
        return self._contents.manifest.complete

    @property
    def seed(self) -> int:
        """The seed of the run's random draws."""
        return self._contents.manifest.seed

    @property
    def notes(self) -> list[str]:
        """The warnings of the run."""
        return list(self._contents.manifest.notes)

    @property
    def remarks(self) -> list[str]:
        """What blocks told the user that is no warning, such as the values that they derived."""
        return list(self._contents.manifest.remarks)

    @property
    def flags(self) -> list[str]:
        """One line for each reason that frames or scenes were flagged. Tags say which."""
        return self._contents.flags()

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The swept names and their values; empty for a plain run."""
        return dict(self._contents.manifest.axes)

    @property
    def streams(self) -> list[str]:
        """The names of the recorded streams."""
        return list(self._contents.streams)

    @property
    def metrics(self) -> list[str]:
        """Every metric, as "NAME", or as "NAME.COLUMN" where it has columns."""
        return list(self._contents.metrics)

    def __getitem__(self, name: str) -> Array:
        return self.stream(name)[:]

    def stream(self, name: str, at: dict[str, Any] | None = None) -> StoredStream:
        """Return a stream with its description and tags. Only the rows that you index are read.

        Args:
            name: One of `streams`.
            at: In a sweep, the point, as a value for each swept name: `{"snr_db": 10}`.
        """
        if name not in self.streams:
            metric = name in self._contents.manifest.names("metrics") or name in self.metrics
            advice = " It is a metric; read it with metric()." * metric
            raise InputError(
                f"{self._contents.origin}: {unknown('stream', name, self.streams)}{advice}"
            )
        return self._contents.stored(
            self._contents.manifest.path(self._contents.point(at or {}), f"streams/{name}")
        )

    def metric(self, name: str) -> Real:
        """Return a metric's value in every scene.

        Args:
            name: One of `metrics`, such as "mse.delay".

        Returns:
            Shape (scenes,), after one axis for each swept name. Scenes that did not run are NaN.
        """
        points = [
            self._contents.values(name, point)
            for point in range(len(self._contents.manifest.points))
        ]
        grid = np.full((len(points), max(map(len, points))), np.nan)
        for row, values in zip(grid, points, strict=True):
            row[: len(values)] = values
        return grid.reshape(*map(len, self.axes.values()), grid.shape[1])

    def summary(self, name: str, where: str | None = None) -> Summary:
        """Return a metric's mean, median, quantiles and confidence intervals over the scenes.

        Args:
            name: One of `metrics`.
            where: A rule that picks the scenes, such as "weakest_path >= 0.1". Join several with
                "and".

        Returns:
            The statistics, each with one axis for each swept name.
        """
        return summary_of(self._contents, name, where)

    def to_pandas(self) -> "pd.DataFrame":
        """The metrics, with a row for each point and scene and a column for each swept name."""
        self._require_metrics()
        return data_frame(*scene_table(self._contents, absent=np.nan))

    def to_xarray(self) -> "xr.Dataset":
        """The metrics, each over the swept names and "scene". Scenes that did not run are NaN."""
        self._require_metrics()
        grids = {name: self.metric(name) for name in self.metrics}
        count = max(grid.shape[-1] for grid in grids.values())
        for name, grid in grids.items():
            missing = np.full((*grid.shape[:-1], count - grid.shape[-1]), np.nan)
            grids[name] = np.concatenate([grid, missing], axis=-1)
        return dataset(grids, [*self.axes.items(), ("scene", list(range(count)))])

    def _require_metrics(self) -> None:
        if not self.metrics:
            raise InputError(
                f"{self._contents.origin} holds no metrics. Read its streams as arrays, with "
                f"capture[NAME]: {', '.join(self.streams)}."
            )

    def stopped(self, at: dict[str, Any] | None = None) -> str:
        """Return why the run ended, in words. In a sweep, `at` picks the point as in `stream`."""
        return (
            self._contents.manifest.points[self._contents.point(at or {})].stopped or "interrupted"
        )

    def verify(self) -> None:
        """Read everything, and raise an error that names the stream and rows of any damage."""
        for path in self._contents.manifest.entries:
            stored = contents_of(self._contents.stored(path))
            rows = sum(len(items) for _, items in stored.batches())
            with stored.errors():
                if any(tag.position >= rows for tag in stored.tags):
                    raise ValueError("it has tags past its last row")
        for name in self._contents.manifest.names("metrics") if self.axes else []:
            self._contents.grid(name)

    def close(self) -> None:
        """Close the file. Arrays that were read from it stay valid."""
        self._contents.file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "" if self.complete else ", incomplete"
        name = self._contents.manifest.name
        return f"<Capture of {name}{state}: streams {self.streams}, axes {self.axes}>"

    def _repr_html_(self) -> str:
        return DISPLAYS["capture"](self)


@overload
def contents_of(public: Capture) -> Contents: ...
@overload
def contents_of(public: StoredStream) -> StreamContents: ...
def contents_of(public: Capture | StoredStream) -> Contents | StreamContents:
    """What lies behind a capture or one of its streams, for afdmkit's own packages."""
    return public._contents


def written_capture(source: Path | BinaryIO, manifest: Manifest) -> Capture:
    """The capture that a run has just closed, in a file or in memory."""
    capture = Capture.__new__(Capture)
    capture.path = source if isinstance(source, Path) else None
    capture._contents = Contents(source, with_conventional_roles(manifest))
    return capture
