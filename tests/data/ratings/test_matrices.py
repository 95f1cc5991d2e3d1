import numpy as np
import pandas as pd
import pytest
from coded import warns

from rollcast.data.ratings.matrices import MatrixSettings, read_allowed, read_matrices
from rollcast.diagnostics import deferred
from rollcast.errors import InputError

EXPECTED = [[0.9, 0.08, 0.02], [0.25, 0.5, 0.25], [0, 0, 1]]
STACK = """From States,To States,Periods,Tenor,Tenor
2,4,2,1,3
81,7.2,1.8,10,
20,40,20,20,
60,10,10,20,
20,10,30,40,
"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="matrix.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,D|A,0.9,0.08,0.02|B,0.25,0.5,0.25|D,0,0,1",
        "A,B,D|0.9,0.08,0.02|0.25,0.5,0.25|0,0,1",
        "from,A,B,D|B,25,50,25|a,90,8,2",
        "from,A,B,D|A,90%,8%,2%|B,25%,50%,25%|D,-,,100%",
        "One-year matrix||Rating;A;B;D|A;0,9;0,08;0,02|B;0,25;0,5;0,25|D;0;0;1",
        ",A,B,D|A,450,40,10|B,3,6,3|D,0,0,0",
        ",A,B,D,Total|A,450,40,10,500|B,3,6,3,12|Total,453,46,13,512",
        ",A,B,D,Remarks|A,450,40,10,checked|B,3,6,3,",
        "A,B,D,from|450,40,10,A|3,6,3,B",
        ",A,B,D,NR|A,81,7.2,1.8,10|B,20,40,20,20",
    ],
)
def test_every_way_to_write_a_matrix_reads_alike(file, text):
    read = read_matrices(file(text))
    assert (read.space.names, read.space.default) == (("A", "B", "D"), "D")
    assert read.probabilities[0] == pytest.approx(np.array(EXPECTED))


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(EXPECTED), pd.DataFrame(EXPECTED, *[[1, 2, 3]] * 2)]
)
def test_numbered_states_are_not_taken_for_entries(frame, file):
    for source in (frame, file(frame.to_csv().strip())):
        read = read_matrices(source)
        assert read.space.names == tuple(map(str, frame.columns))
        assert read.probabilities[0] == pytest.approx(np.array(EXPECTED))


def test_rounding_is_renormalised_with_a_note(file):
    with deferred() as notes:
        read = read_matrices(file(",A,B,D|A,0.8910,0.0963,0.0125|B,0.25,0.5,0.25"))
    assert read.probabilities[0, 0, 0] == pytest.approx(0.891 / 0.9998)
    assert "rows A missed 1 by up to 0.0002" in notes[0].text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",A,B,D|A,0.9,0.08,0.02|B,0.25,0.4,0.25", "line 3: the row B sums to 0.9, not 1"),
        (",A,B,D|A,0.9012,0.0712,0.0212|B,0.25,0.5,0.25", "row A sums to 0.9936"),
        (",A,B,D|A,90,8,2|B,25,40,25", "row B sums to 90, not 100.*entries=counts"),
        (",A,B,D|A,0.9,0.08,0.02|B,25,50,25", "row B sums to 100, not 1"),
        (",A,B|A,0.95,0.1|B,0.05,0.9", "transpose"),
        (",A,B|A,1.1,-0.1|B,0.1,0.9", "line 2: the entry under B is -0.1"),
        (",A,B|A,1,NA|B,0.1,0.9", "line 2: the entry under B is NA"),
        (",A,B|A,0.9,0.1|C,0.1,0.9", "the row 'C' is not among the columns"),
        (",A,B|A,0.9,0.1|A,0.1,0.9", "a second row for A"),
        (",A,B|A,1200.5,30|B,4.5,700", "entries=counts"),
        ("0.95,0.05|0.1,0.9", "not square"),
        ("segment,from,A,D|x,A,0.9,0.1|y,A,0.8,0.2", "pick=x"),
        (STACK.replace("2,4,2", "3,4,2"), "announces 2 matrices of 3 rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks transposed")
def test_a_wrong_matrix_is_refused_by_name(file, text, message):
    with pytest.raises(InputError, match=message):
        read_matrices(file(text))


def test_a_state_that_absorbs_for_want_of_data_is_flagged(file):
    with warns("absorbing_assumed", "no move out of B"):
        assert read_matrices(file(",A,B,D|A,8,1,1|B,0,3,0")).space.default == "D"


def test_a_stack_of_horizons(file):
    read = read_matrices(file(STACK), MatrixSettings(states=["A", "B", "D", "NR"]))
    assert read.horizons == (1, 3)
    assert read.probabilities[0] == pytest.approx(np.array(EXPECTED))
    assert read.frame(1)["D"].tolist() == pytest.approx([0.125, 0.5, 1])
    kept = MatrixSettings(states=["A", "B", "D", "NR"], withdrawn=[], pick="3")
    assert read_matrices(file(STACK), kept).frame()["D"].tolist() == pytest.approx([0.1, 0.3, 1, 0])


def test_a_sequence_is_put_in_order_and_aligned_by_name(file):
    stack = file("period,from,A,D|2021-02,A,0.8,0.2|2021-01,A,0.9,0.1")
    read = read_matrices([stack, file(",D,A|A,0.3,0.7", "last.csv")])
    assert read.probabilities[:, 0, 1].tolist() == pytest.approx([0.1, 0.2, 0.3])
    with pytest.raises(InputError, match="same states"):
        read_matrices([stack, file(",B,D|B,0.7,0.3", "other.csv")])


def test_a_blank_among_written_zeros_is_flagged(file):
    with warns("blank_entry", "line 2 has a blank entry"):
        read_matrices(file(",A,B,D|A,,40,0|B,3,6,3"))


@pytest.mark.parametrize("stay", "01")
def test_an_allowed_mask_gives_a_state_space(file, stay):
    space = read_allowed(file(f",1,2,3|1,{stay},1,0|2,1,{stay},1|3,0,0,0"))
    assert (space.absorbing, space.forbidden) == (("3",), (("1", "3"),))
    with pytest.raises(InputError, match=r"0\.5 for 1 → 2"):
        read_allowed(file(",1,2|1,1,0.5|2,0,0"))
