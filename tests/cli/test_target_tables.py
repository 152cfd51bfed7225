"""The tables of targets, their tracks and their errors, where the answer is known."""

import numpy as np
from chains import SMALL, quietly

import afdmkit
from afdmkit._report import results
from afdmkit._report._accuracy import accuracy_of
from afdmkit._report._index import Index


class Given(afdmkit.Block):
    inputs = ()

    items: np.ndarray
    role: str

    def describe(self):
        # One delay bin is 10 m of range, and one Doppler bin 10 m/s.
        rate = 299_792_458 / 20
        link = {"n": 100, "sample_rate": rate, "carrier": rate**2 / 100}
        return afdmkit.Stream("targets", float, self.items.shape[1:], role=self.role, **link)

    def limit(self):
        return len(self.items)

    def work(self):
        return self.items[self.batch.start : self.batch.start + self.batch.count]


def table_of(items, role):
    graph = afdmkit.Graph().record("out", Given(np.array(items, float), role))
    (table,) = results(afdmkit.run(graph))
    return table, [[cell.value for cell in row] for row in table.rows]


def test_paths_are_matched_across_frames_before_their_median_is_taken():
    near, far, none = [0.6, 0.8, 1, 2], [0, -0.5, -1, 5], [np.nan] * 4
    frames = [[near, far, none], [none, far, near], [far, near, none], [near, none, none]]
    table, rows = table_of(frames, "estimates")
    np.testing.assert_allclose(rows, [[1, 1, 2, 10, 20], [0.5, -1, 5, -10, 50]])
    assert table.title == "Median over 3 of 4 frames"


def test_a_track_shows_its_first_and_last_update_and_its_last_state():
    none = [np.nan] * 3
    updates = [[[7, 10, 1], none], [[3, 50, -2], [7, 11, 1]], [[3, 48, -3], none]]
    assert table_of(updates, "tracks")[1] == [[3, 1, 2, 48, -3], [7, 0, 1, 11, 1]]


def test_an_rmse_taken_from_the_mse_in_bins_equals_that_of_the_rmse_block():
    settings = SMALL | {"scenes": 2, "bounds": "off"}
    index = Index(quietly(afdmkit.run, "isac", settings, workers=1))
    of_block = [index.values(name) for name in ("range_rmse_m", "velocity_rmse_mps")]
    index.metrics = ["mse"]
    np.testing.assert_allclose(accuracy_of(index, "mse").scenes[::2], of_block)
