import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdmkit import InputError
from afdmkit.formats import open_recording

COUNTS = np.random.default_rng(0).integers(-999, 999, (1200, 2))
SAMPLES = COUNTS @ [1, 1j] / 16


def lines(pattern, length, decimal="."):
    rows = enumerate(SAMPLES[:length])
    text = (pattern.format(n=n, t=n / 15.36e6, us=n / 15.36, i=x.real, q=x.imag) for n, x in rows)
    return "".join(f"{line}\n".replace(".", decimal) for line in text)


@pytest.fixture
def opened(tmp_path):
    def save_and_open(text, encoding="utf-8", name="a.csv", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return open_recording(tmp_path / name, **options)

    return save_and_open


@pytest.mark.parametrize("length", [30, 1200])
@pytest.mark.parametrize(
    ("header", "pattern", "decimal", "sample_rate", "carrier"),
    [
        ("", "{i}, {q}", ".", None, None),
        ("", "  {i:.8e}  {q:.8e}", ".", None, None),
        ("", "{i} {q}", ",", None, None),
        ("", "{n}\t{i}\t{q}", ".", None, None),
        ("", "{i}{q:+}i", ".", None, None),
        ("", " ({i:.6e}{q:+.6e}j)", ".", None, None),
        ("Q,I\n", '"{q}","{i}"', ".", None, None),
        ("sep=;\nReal (V);Imag (V)\n", "{i};{q};", ",", None, None),
        (",re,im\n", "{n},{i},{q}", ".", None, None),
        (",0,1\n", "{n},{i},{q}", ".", None, None),
        ("stamp,In-phase,Quadrature\n", "12:00:{n},{i},{q}", ".", None, None),
        ("# fs = 2.5 MHz\n# recorded today\n", "{i} {q}", ".", 2.5e6, None),
        ("# Q I\n", "{q} {i}", ".", None, None),
        ("Time [s],I,Q\n", "{t},{i},{q}", ".", 15.36e6, None),
        ("Run 2\ntime;I;Q\nµs;V;V\n", "{us:.6f};{i};{q}", ",", 15.36e6, None),
        ("InputCenter,5.8e9\nXDelta,6.510416666666667E-08\nY\n", "{i},{q}", ".", 15.36e6, 5.8e9),
        (
            "Ch1_Clock[Hz];32000000\nCh1_CenterFrequency[Hz];4e9\nA_I;A_Q\n",
            "{i};{q}",
            ".",
            32e6,
            4e9,
        ),
    ],
)
def test_every_layout(opened, length, header, pattern, decimal, sample_rate, carrier):
    recording = opened(header + lines(pattern, length, decimal))
    assert_array_equal(recording.read(0, 9999), SAMPLES[:length], strict=True)
    assert (recording.sample_rate, recording.carrier, recording.gaps) == (sample_rate, carrier, ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_is_known_by_its_content(opened, encoding):
    recording = opened(lines("{i},{q}\r", 30), encoding, "a.dat", raw_type="cf32")
    assert_array_equal(recording.read(0, 99), SAMPLES[:30])


def test_a_jump_in_time_is_a_gap(opened):
    rows = lines("{t},{i},{q}", 60).splitlines()
    recording = opened("\n".join(["t,i,q", *rows[:20], *rows[27:]]))
    assert (recording.sample_rate, recording.gaps) == (15.36e6, ((20, 7),))


def test_columns_with_other_names_are_the_users_to_choose(opened):
    text = "Ch A,Ch B\n" + lines("{i},{q}", 30)
    with pytest.raises(InputError, match=r"ch_a \(30\), ch_b \(30\)"):
        opened(text)
    assert_array_equal(opened(text, dataset="Ch A,Ch B").read(0, 99), SAMPLES[:30])


@pytest.mark.parametrize(
    ("line", "row", "message"),
    [
        (1, "nan,1", "line 1: column 1 is 'nan'"),
        (1, "n/a,1", "line 1: column 1 is 'n/a'"),
        (1, "about 0.5,1", "line 1: column 1"),
        (1, "1,", "line 1 has no value"),
        (1100, "1,oops", "line 1100: column 2 is 'oops'"),
        (1100, "1,2,3", "line 1100 has 3 values"),
        (1100, "1e999,2", "line 1100: column 1"),
    ],
)
def test_a_bad_row_is_named_and_never_skipped(opened, line, row, message):
    rows = lines("{i},{q}", 1200).splitlines()
    rows[line - 1] = row
    with pytest.raises(InputError, match=message):
        opened("\n".join(rows))


@pytest.mark.long
def test_one_long_line_of_complex_numbers(opened):
    line = 12 * lines("{i}{q:+}i,", 1200).replace("\n", "")
    assert_array_equal(opened(line).read(0, 10**5), np.tile(SAMPLES, 12))


def test_an_empty_q_is_not_made_up_from_the_time(opened):
    with pytest.raises(InputError, match="names 3 columns, but only 2 have values"):
        opened("t,i,q\n" + lines("{t},{i},", 30))


def test_prose_is_no_recording(opened):
    with pytest.raises(InputError, match="text with no rows of numbers"):
        opened("These are the notes of a day\non the roof, in the rain.\n", name="notes")
