from pathlib import Path

import pytest

from afdmkit._errors import InputError
from afdmkit.formats import read_table


@pytest.fixture
def read(tmp_path):
    def columns(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return {name: column.tolist() for name, column in read_table(tmp_path / "a.csv").items()}

    return columns


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "range_m,velocity_mps\n1.234,-0.5\n20,3",
        "Range (m), Velocity [m/s] \r\n1.234, \N{MINUS SIGN}.5\r\n\r\n,\r\n2E1,+3,\r\n",
        "RANGE_M;VELOCITY_MPS\n1,234;-0,5\n20;3\n",
        "range_m\tvelocity_mps\n1,234\t-0,5\n20\t3\n",
        'range_m,velocity_mps\n"1,234","-0,5"\n20,3\n',
        "sep=;\nTargets, run 2\n\nrange_m;velocity_mps\n1.234;-0.5\n20;3\n",
        "Targets; run two,\nrange_m,velocity_mps\n# near, slow\n1.234,-0.5\n#9,9\n20,3\n",
        "# range_m velocity_mps\n1.234  -0.5\n20 3\n",
        "Two targets\n# range_m,velocity_mps\n1.234,-0.5\n20,3\n",
        ",range_m,velocity_mps\n0,1.234,-0.5\n1,20,3\n",
    ],
)
def test_every_spelling_gives_the_same_table(read, text, encoding):
    assert read(text, encoding) == {"range_m": [1.234, 20], "velocity_mps": [-0.5, 3]}


def test_a_point_among_commas_is_decimal(read):
    assert read("k,l\n1.234,2") == {"k": [1.234], "l": [2]}


def test_one_column(read):
    assert read("k\n1,5\n2") == {"k": [1.5, 2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k;l\n1.234;2", "line 2: 1.234 could be 1234.*Write 1234 or 1.2340"),
        ("k;l\n0,5;2\n1.234;2", "line 3: 1.234 could be 1234.*1,2340"),
        ('k,l\n"1,234",2', "line 2: 1,234 could be 1234"),
        ("k;l\n0,5;2\n0.5;2", "line 3: 0.5 has another decimal mark than 0,5 on line 2"),
        ("k;l\n1.234,5;2", "line 2: k is '1.234,5'"),
        ("k,l\n0,5,2", "line 2 has 3 values"),
        ("k,l\n1,2\n3", "line 3 has no value for l"),
        ("k,l\n1,2 m", "line 2: l is '2 m'"),
        ("k,l\n1,1e999", "not a finite number"),
        ("k,l\n1,2\n#N/A,2", "line 3: k is '#N/A'"),
        ("k,l\n#VALUE!,2\n1,2", "line 2: k is '#VALUE!'"),
        ("k,l\nnan,inf\n1,2", "line 2: k is 'nan'"),
        ("k,l\n1 m,2 m\n1,2", "line 2: k is '1 m'"),
        ("k,K\n1,2", "two columns are called 'k'"),
        ("k,,l\n1,7,2", "column 2 has no name"),
        ("1,2\n3,4", "no header"),
        ("k,l\n", "no header with rows"),
        ("", "no header"),
    ],
)
def test_doubt_names_the_line_and_the_value(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "gain,velocity,range\n,m/s,m\n0.8,45,24\n",
        "Targets, run two\ngain;Velocity;range_m\n[-];[m/s];[m]\n0,8;45;24\n",
        "gain\tVelocity (m/s)\tRange\nlinear\tm s^-1\tm\n0.8\t45\t24\n",
    ],
)
def test_a_row_of_units_joins_the_names(read, text):
    assert read(text) == {"gain": [0.8], "velocity_mps": [45], "range_m": [24]}


def test_a_unit_is_never_dropped(read):
    assert list(read("gain,k,range\ndB,bins,km\n1,2,3")) == ["gain_db", "k", "range_km"]
    with pytest.raises(InputError, match="range_m has the unit 'km'"):
        read("gain,range_m\n,km\n1,2")


def test_columns_of_text_are_left_out_with_a_note(read):
    with pytest.warns(UserWarning, match="the column what holds no numbers"):
        assert read('what,k\n"car, 1.5 t",1\n,2') == {"k": [1, 2]}


def test_targets_and_pilots_ignore_only_text_that_they_do_not_need(cli):
    run = "run link --workers 1 --set scenes=1 --set frames=1 --force -o a.h5 --set "
    Path("t.csv").write_text("seen,gain,k,l,remarks\n2025-01-01,0.8,0.5,2,car\n,0.3,0,4,7\n")
    printed = cli(run + "targets=t.csv")
    assert "column seen" in printed
    assert "column remarks" in printed
    Path("p.csv").write_text("re,im,remarks\n1,0,first\n0,1,\n")
    assert "column remarks" in cli(run + "pilot=given --set pilot.symbols=p.csv")
    Path("t.csv").write_text("scene,gain,k,l\nA,0.8,0.5,2\nB,0.3,0,4\n")
    assert "scene is 'A'" in cli(run + "targets=t.csv", expect=2)
    Path("t.csv").write_text("gain,velocity,range\n,km/h,m\n0.8,50,20\n")
    assert "velocity_kmph" in cli(run + "targets=t.csv", expect=2)
