import pytest

from labctl.protocols import Cursor, ProtocolError
from tests.protocols.support import program, walk

TEXT = """
params: {wait: 1 s}
steps:
  - Rest for {wait}
  - Rest for 2 s
  - repeat: 3
    steps:
      - Charge at 1 A for 103 s
      - Rest for 4 s
      - Discharge at 1 A for 105 s
      - {rest: 6 s, every: 2 cycles}
  - sweep: {time: [7 s, 8 s, 9 s]}
    steps:
      - Rest for {time}
      - Rest for {wait}
"""
TAIL = [7, 1, 8, 1, 9, 1]


def amend(done, old, new, **params):
    cursor = Cursor(program(TEXT))
    for _ in range(done):
        cursor.advance({})
    before = cursor.position
    assert old in TEXT
    amended = cursor.amended(program(TEXT.replace(old, new), **params))
    assert cursor.position == before
    return [step.ends[0].value for step in walk(amended)]


@pytest.mark.parametrize(
    ("done", "old", "new", "expected"),
    [
        (
            1,
            "Rest for 2 s\n  - repeat: 3",
            "Rest for 20 s\n  - repeat: 1",
            [20, 103, 4, 105, *TAIL],
        ),
        (7, "repeat: 3", "repeat: 1", [105, 6, *TAIL]),
        (7, "repeat: 3", "repeat: 4", [105, 6, 103, 4, 105, 103, 4, 105, 6, *TAIL]),
        (7, "repeat: 3", "repeat: 9\n    until: cycle >= 2", [105, 6, *TAIL]),
        (7, "Rest for 4 s", "Rest for 40 s", [105, 6, 103, 40, 105, *TAIL]),
        (
            7,
            "      - Charge",
            "      - Rest for 30 s\n      - Charge",
            [105, 6, 30, 103, 4, 105, *TAIL],
        ),
        (
            7,
            "      - Rest for 4 s",
            "      - Rest for 4 s\n      - Rest for 30 s",
            [30, 105, 6, 103, 4, 30, 105, *TAIL],
        ),
        (7, "2 cycles", "3 cycles", [105, 103, 4, 105, 6, *TAIL]),
        (7, "params", "# moved down\n\nparams", [105, 6, 103, 4, 105, *TAIL]),
        (15, "9 s]", "10 s, 11 s]", [1, 10, 1, 11, 1]),
    ],
)
def test_what_is_left_can_change(done, old, new, expected):
    assert amend(done, old, new) == expected


def test_a_parameter_can_change_although_earlier_steps_used_it():
    assert amend(15, "", "", wait="5 s") == [5, 9, 5]


def test_no_change_changes_nothing_at_any_point():
    whole = amend(0, "", "")
    assert all(amend(done, "", "") == whole[done:] for done in range(len(whole) + 1))


@pytest.mark.parametrize(
    ("done", "old", "new", "words"),
    [
        (2, "Rest for 2 s", "Rest for 1 s", "is running"),
        (7, "Rest for 2 s", "Rest for 1 s", "has already run"),
        (7, "  - Rest for 2 s\n", "", "has already run"),
        (7, "  - repeat", "  - Rest for 1 h\n  - repeat", "is running"),
        (7, "      - Rest for 4 s\n", "", "cannot be found"),
        (7, "params", "cycle: marked\nparams", "definition of a cycle"),
        (15, "[7 s, 8 s", "[8 s, 7 s", r"already reached \[7 s, 8 s\]"),
        (15, ", 8 s, 9 s]", "]", "ends before"),
        (19, "", "", "already ended"),
    ],
)
def test_what_is_done_cannot(done, old, new, words):
    with pytest.raises(ProtocolError, match=words):
        amend(done, old, new)
