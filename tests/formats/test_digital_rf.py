import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdmkit._errors import InputError
from afdmkit.formats import open_recording


def write_channel(folder, files, continuous=False):
    """`files` maps a time to (samples, index)."""
    (folder / "hour").mkdir(parents=True)
    with h5py.File(folder / "drf_properties.h5", "w") as file:
        file.attrs.update(sample_rate_numerator=10, sample_rate_denominator=3)
        file.attrs["is_continuous"] = int(continuous)
    for time, (samples, index) in files.items():
        with h5py.File(folder / f"hour/rf@{time}.000.h5", "w") as file:
            file["rf_data"] = samples.reshape(len(samples), -1)
            file["rf_data_index"] = np.array(index, "u8")
    return folder


def test_gaps_within_and_between_files(tmp_path):
    x = np.arange(24).reshape(12, 2) * 1j
    files = {9: (x[:4], [[100, 0]]), 10: (x[4:8], [[104, 0], [110, 1]]), 11: (x[8:], [[120, 0]])}
    channel = write_channel(tmp_path / "ch0", files)
    (channel / "hour/tmp.rf@12.000.h5").write_bytes(b"unfinished")
    for path in (channel, tmp_path, channel / "drf_properties.h5"):
        recording = pickle.loads(pickle.dumps(open_recording(path)))
        assert (recording.gaps, recording.sample_rate) == (((5, 5), (8, 7)), 10 / 3)
        assert_array_equal(recording.read(3, 7), x[3:10])


@pytest.mark.parametrize("continuous", [True, False])
def test_only_both_parts_at_the_fill_value_are_padding(tmp_path, continuous):
    low = -32768
    x = np.array([(low, low), (low, 0), (0, low), (low, low)], [("r", "i2"), ("i", "i2")])
    recording = open_recording(
        write_channel(tmp_path, {1: (x, [[0, 0]]), 2: (x, [[4, 0]])}, continuous)
    )
    fill = 0 if continuous else -1 - 1j
    assert recording.padding == (((0, 1), (3, 2), (7, 1)) if continuous else ())
    for start in range(8):
        assert_array_equal(recording.read(start, 3), ([fill, -1, -1j, fill] * 2)[start : start + 3])


def test_padding_longer_than_a_block(tmp_path):
    x = np.ones(700_000, complex)
    x[1000:600_000] = complex(np.nan, np.nan)
    recording = open_recording(write_channel(tmp_path, {1: (x, [[0, 0]])}, continuous=True))
    assert recording.padding == ((1000, 599_000),)
    assert recording.read(599_999, 2).tolist() == [0, 1]


@pytest.mark.parametrize(("later", "carrier", "gaps"), [(1e9, 1e9, ()), (2e9, None, ((6, 0),))])
def test_carrier(tmp_path, later, carrier, gaps):
    write_channel(tmp_path, {1: (np.ones(9), [[100, 0]])})
    (tmp_path / "metadata/hour").mkdir(parents=True)
    with h5py.File(tmp_path / "metadata/hour/metadata@1.h5", "w") as file:
        file["100/center_frequencies"], file["106/center_frequencies"] = [1e9], [later]
    for twin in ("metadata/hour/._metadata@1.h5", "hour/._rf@1.000.h5", "._drf_properties.h5"):
        (tmp_path / twin).write_bytes(b"\0\5\26\7 as macOS leaves them")
    recording = open_recording(tmp_path)
    assert (recording.carrier, recording.gaps) == (carrier, gaps)


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="not a Digital RF channel"):
        open_recording(tmp_path)
    x = np.ones(4)
    write_channel(tmp_path / "empty", {})
    write_channel(tmp_path / "overlap", {1: (x, [[0, 0]]), 2: (x, [[3, 0]])})
    write_channel(tmp_path / "types", {1: (x, [[0, 0]]), 2: (x * 1j, [[4, 0]])})
    for dataset, message in [
        (None, "empty, overlap, types"),
        ("empty", "is empty"),
        ("overlap", "overlaps"),
        ("types", "differ"),
    ]:
        with pytest.raises(InputError, match=message):
            open_recording(tmp_path, dataset=dataset)
    with pytest.raises(InputError, match="channel's folder"):
        open_recording(tmp_path / "types/hour/rf@1.000.h5")


def test_a_retuning_after_lost_samples_is_placed_by_its_row(tmp_path):
    write_channel(tmp_path, {1: (np.ones(9), [[100, 0], [200, 4]])})
    (tmp_path / "metadata/hour").mkdir(parents=True)
    with h5py.File(tmp_path / "metadata/hour/metadata@1.h5", "w") as file:
        file["100/center_frequencies"], file["203/center_frequencies"] = [1e9], [2e9]
    assert open_recording(tmp_path).gaps == ((4, 96), (7, 0))
