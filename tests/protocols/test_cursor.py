import json
from pathlib import Path

import pytest

from labctl.protocols import Cursor, Program, ProtocolError, check
from tests.protocols.support import channel, program, walk

AGING = """
name: aging
params: {rate: 0.5C}
record: {every: 10 s, voltage: 5 mV}
steps:
  - chamber: {to: 25 degC, soak: 1 h}
  - use: checkup
  - repeat: 1000
    until: soh < 80%
    steps:
      - Charge at {rate} until {cell.max_voltage}
      - Hold at {cell.max_voltage} until C/20
      - Rest for 30 minutes
      - Discharge at {rate} until {cell.min_voltage}
      - use: checkup
        every: 50 cycles
"""
EVERYTHING = """
steps:
  - sweep: {temperature: [10 degC, 40 degC], rate: [C/2, 1C]}
    steps:
      - chamber: {temperature}
      - repeat: 3
        as: n
        steps:
          - Charge at {rate} until 4.2 V
          - if: n == 2
            then: [Rest for 1 min]
            else: ["Rest for {n} h"]
          - Discharge at {rate} until 2.5 V
          - {use: checkup, every: 2 cycles}
          - {rest: 7 s, every: 5 h}
          - {rest: 9 s, every: 5}
"""
C, D = "Charge at 1C until 4.2 V", "Discharge at 1C until 2.5 V"


def seconds(steps):
    return [step.ends[0].value for step in steps]


def test_check_ups_come_after_every_fifty_cycles_and_end_the_test():
    aging = program(AGING)
    assert check(aging, channel()) == []
    assert (aging.uses, aging.purposes) == ({"soh"}, {"capacity"})
    cursor, soh, cycles, at_checkups = Cursor(aging), None, 0, []
    while step := cursor.advance({"soh": soh}):
        cycles += step.place == "p.yaml:14"
        if step.purpose == "capacity":
            soh = 1 - cycles / 700
            at_checkups.append((cycles, step.cycle, cursor.progress()))
    assert at_checkups == [
        (0, 1, "checkup"),
        (50, 52, "repeat 50 of 1000 > checkup"),
        (100, 103, "repeat 100 of 1000 > checkup"),
        (150, 154, "repeat 150 of 1000 > checkup"),
    ]
    assert (cycles, cursor.progress(), cursor.advance({})) == (150, "finished", None)


def test_a_new_cursor_goes_on_from_any_saved_position():
    original = program(EVERYTHING)
    stored = Program.from_json(original.to_json())
    straight, saved, hours = Cursor(original), "null", 0
    while True:
        values = {"time": 3600.0 * hours}
        resumed = Cursor(stored, json.loads(saved))
        step = straight.advance(values)
        assert resumed.advance(values) == step
        assert resumed.progress() == straight.progress()
        saved, hours = json.dumps(resumed.position), hours + 1
        if step is None:
            break
    assert hours > 70
    assert Cursor(stored, json.loads(saved)).advance({}) is None


def test_a_program_and_position_stored_in_the_first_format_still_run():
    stored = json.loads((Path(__file__).parent / "stored-format-1.json").read_text("utf-8"))
    cursor = Cursor(Program.from_json(json.dumps(stored["program"])), stored["position"])
    assert [[step.text, step.cycle] for step in walk(cursor, soh=0.9, soc=0.9)] == stored["steps"]


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": 2}', "Upgrade"), ("[", "damaged"), ('{"format": 1}', "damaged")],
)
def test_a_stored_program_that_cannot_be_read(text, words):
    with pytest.raises(ProtocolError, match=words):
        Program.from_json(text)


def test_a_position_from_another_program_is_refused():
    cursor = Cursor(program(EVERYTHING))
    cursor.advance({})
    with pytest.raises(ProtocolError, match="does not fit"):
        Cursor(program("steps: [Rest for 1 s]"), cursor.position)


def test_sweeps_cross_their_lists_and_label_the_steps():
    steps = [step for step in walk(program(EVERYTHING)) if step.kind == "chamber"]
    assert [step.variables for step in steps] == [
        {"temperature": degrees, "rate": amps} for degrees in (10, 40) for amps in (1, 2)
    ]


@pytest.mark.parametrize(
    ("head", "items", "expected"),
    [
        ("", f"{D}, {C}, Rest for 1 h, {D}, Rest for 1 h, {C}", [1, 2, 2, 2, 2, 3]),
        ("cycle: discharge-charge", f"{D}, {C}, {D}, {C}", [1, 1, 2, 2]),
        ("", f"{C}, Discharge at 1C for 10 s, Charge at 1C for 10 s, {D}", [1, 1, 1, 1]),
        ("", f"{C}, Go to 20% SOC, Go to 70% SOC, {{do: {D}, purpose: pulse}}, {C}", [1] * 5),
        ("", f"{{do: {D}, cycle: ignore}}, {C}, {D}", [1, 1, 1]),
        ("", f"{{do: Discharge at 1C for 10 s, cycle: count}}, {C}", [1, 2]),
        (
            "",
            f"Rest for 1 h, {{repeat: 2, cycle: start, steps: [{D}, {C}]}}, {C}",
            [1, 1, 1, 2, 2, 3],
        ),
        (
            "",
            f"{{repeat: 2, cycle: start, steps: [{C}, {{every: 1 cycle, steps: [{C}, {D}]}}]}}",
            [1, 2, 2, 3, 4, 4],
        ),
        ("cycle: marked", f"{C}, {D}, {C}, {D}", [1] * 4),
    ],
)
def test_what_a_cycle_is(head, items, expected):
    assert [step.cycle for step in walk(program(f"{head}\nsteps: [{items}]"), soc=0.5)] == expected


def test_calendar_check_ups_keep_to_their_grid_and_a_missed_one_runs_once():
    cursor = Cursor(
        program("steps: [{repeat: 60, steps: [Rest for 1 day, {rest: 12 h, every: 14 days}]}]")
    )
    day, ran = 0.0, []
    while step := cursor.advance({"time": day * 86400}):
        ran += [day] * (step.ends[0].value == 43200)
        day += step.ends[0].value / 86400 + 40 * (day == 30)  # an outage
    assert ran == [14, 28.5, 71, 84.5, 98]


def test_every_counts_on_through_an_outer_loop():
    inner = f"{{repeat: 3, steps: [{C}, {D}, {{rest: 1 s, every: 4 cycles}}]}}"
    text = f"steps: [{{repeat: 3, steps: [{inner}]}}]"
    assert [step.cycle for step in walk(program(text)) if step.kind == "rest"] == [4, 8]


def test_counters_and_stop():
    cursor = Cursor(
        program("""
        steps:
          - {repeat: 0, steps: [Rest for 99 s]}
          - repeat: 9
            as: n
            steps:
              - {repeat: n, as: m, steps: ["Rest for {10 * n + m} s"]}
              - {if: n == 2, stop: enough}
          - Rest for 99 s
        """)
    )
    assert (seconds(walk(cursor)), cursor.progress()) == ([11, 21, 22], "stopped: enough")


def test_an_idle_loop_is_an_error_and_moves_nothing():
    cursor = Cursor(program("steps:\n- repeat: forever\n  steps: [{if: soc > 50%, rest: 1 s}]"))
    cursor.advance({"soc": 0.9})
    before = cursor.position
    with pytest.raises(ProtocolError, match=r"p\.yaml:2: This loop goes round"):
        cursor.advance({"soc": 0.1})
    assert cursor.position == before


def test_a_value_is_read_only_when_needed_and_may_be_waited_for():
    class Pending(dict):
        def get(self, name):
            raise TimeoutError(name)

    cursor = Cursor(program("steps: [Rest for 1 s, {if: rct > 1 ohm, rest: 2 s}, Rest for 3 s]"))
    assert seconds([cursor.advance(Pending())]) == [1]
    with pytest.raises(TimeoutError, match="rct"):
        cursor.advance(Pending())
    assert seconds(walk(cursor, rct=2.0)) == [2, 3]


def test_the_outline_shows_where_the_cursor_is():
    aging = program(AGING, rate="1C")
    lines = aging.outline()
    assert [str(line) for line in lines[7:10]] == [
        "Repeat 1000 times until soh < 80%",
        "  Charge at 1C until 4.2 V",
        "  Hold at 4.2 V until 0.05C",
    ]
    by_path, cursor = {line.path: line for line in lines}, Cursor(aging)
    for _ in range(220):
        step = cursor.advance({})
        line = by_path[tuple(index for index, _ in cursor.position["at"])]
        assert line.text.startswith(step.text)
        assert line.place == step.place
