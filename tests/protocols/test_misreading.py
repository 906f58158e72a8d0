"""Files that could be taken for something that their writer did not mean."""

import json

import pytest

from labctl.protocols import Cursor, load
from tests.protocols.support import ends, one_step, problems, program, walk

CYCLE = "steps: [Charge at 1C until 4.2 V, Discharge at 1C until 2.5 V]"
OVEN = "\n  steps: [{chamber: t}, Rest for 1 s]"


@pytest.mark.parametrize(
    ("steps", "line", "words"),
    [
        # Which end counts
        ("Rest for 2 h and until dV/dt < 1 mV/min", 2, "not 'and'"),
        ("Rest until dV/dt < 1 mV/min for 10 min", 2, "'or for'"),
        ("Charge at 1C to 4.2 V for 1 h", 2, "'or for'"),
        ("Charge at 1C to 4.2 V then hold for 1 h", 2, "in all"),
        ("Charge at 1C to 4.2 V then hold until C/20 or 1 h", 2, "in all"),
        ("{charge: 1C, hold: 4.2 V, until: 4.2 V}", 2, "before its hold begins"),
        ("{discharge: 1C, hold: 4.2 V, until: C/20}", 2, "direction"),
        ("Charge at 1C until 3.5 V\n- Hold at 3.5 V until < 50 mA", 3, "met at once"),
        (f"{{repeat: 9, until: soh = 80%, {CYCLE}}}", 2, "< or >"),
        (f"{{repeat: 9, until: soc > 100%, {CYCLE}}}", 2, "never passes 100%"),
        (f"{{repeat: 9, until: voltage_spread > 50, {CYCLE}}}", 2, "never passes"),
        # Numbers
        ("Rest for 1:30", 2, "1 h 30 min"),
        ("Rest for 10³ s", 2, "not understood"),
        ("Discharge at 1½C for 1 s", 2, "not understood"),
        ("Rest for 10 s 20 s", 2, "not understood"),
        ("Rest for 6 M", 2, "min or months"),
        ("eis: {from: 1 KHZ, to: 10 MHZ, amplitude: 9 MA}", 2, "mHz or MHz"),
        (f"{{repeat: 1.000, {CYCLE}}}", 2, "Write 1000 or 1"),
        ("chamber: 20 - 25 degC", 2, "range("),
        ("Go to 90%-10% SOC", 2, "range("),
        ("{sweep: {s: [50%]}, steps: ['Go to {s}% SOC']}", 2, "already a percentage"),
        ("{if: temperature - 77 F > 1 degC, rest: 1 s}", 2, "a temperature or a change"),
        ("{rest: 1 h, record: {voltage: 5}}", 2, "no unit"),
        # Lists
        (f"sweep:\n    t: 10,25{OVEN}", 3, "one value or several"),
        (f"sweep:\n    t: 0,25 °C{OVEN}", 3, "one value or several"),
        (f"sweep:\n    t: 100,200,300{OVEN}", 3, "one value or several"),
        (f"sweep:\n    t: [100 200]{OVEN}", 3, "one value or several"),
        (f"sweep:\n    t: [1,5, 2,5]{OVEN}", 3, "Write 1.5"),
        (f"sweep:\n    t: [25 degC, 10 degC -10 degC]{OVEN}", 3, "range("),
        (f"sweep:\n    t: 10 degC/25 degC{OVEN}", 2, "no unit"),
        # YAML
        (f"sweep:\n    t:\n      - 25 degC\n       - 10 degC{OVEN}", 5, "value on line 4"),
        ("rest: 1 h\n  purpose: settle\n    - Rest for 2 h", 4, "value on line 3"),
        (f"sweep:\n    t:{OVEN}", 3, "left empty"),
        ("use: aging\n  with:\n    end_soh:", 4, "left empty"),
        ("use: aging\n  with:\n    rate: 1C\n    Rate: C/2", 5, "already given on line 4"),
        ("rest: 1 h\n  analyse:", 3, "no value"),
        ("charge: {at: 1C, until: 4.2 V}", 2, "level with it"),
        # Words
        ("Rest for 1 s\n- stop: no", 3, "would stop the run"),
        ("Rest for 1 s\n- stop: soh < 80%", 3, "`if:`"),
        ("{repeat: 9, steps: [Rest for 1 s, {stop: when worn out}]}", 2, "`if:`"),
        ("{repeat: 9, steps: [{charge: 1C, for: 1 h, every: 10 s}, Rest for 1 h]}", 2, "`record:`"),
        ("{sweep: {x: [ture]}, steps: [{if: x == true, rest: 1 s}]}", 2, "spelling"),
        ("include: checkup", 2, "use: checkup"),
        ("CCCV at 1C to 4.2 V", 2, "then hold"),
    ],
)
def test_what_has_two_meanings_is_refused(steps, line, words):
    [problem] = problems(f"steps:\n- {steps}")
    assert problem.place == f"p.yaml:{line}"
    assert words in str(problem)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("limits: {max_voltage: 4200}\nsteps: [Rest for 1 s]", "cannot fire"),
        ("limits: {max_temperature: 318}\nsteps: [Rest for 1 s]", "cannot fire"),
        ("params: {Rate: 1C, rate: C/2}\nsteps: [Rest for 1 s]", "already given"),
        ("cycles: [Rest for 1 s]\nsteps: [Rest for 2 s]", "Unknown key 'cycles'"),
        ("- Rest for 1 s\n- use: checkup", "Put `steps:`"),
    ],
)
def test_whole_files_with_two_meanings(text, words):
    [problem] = problems(text)
    assert words in str(problem)


@pytest.mark.parametrize(
    ("value", "degrees"),
    [
        ("5 K + 25 degC", 30),
        ("298.15 K - 2 * 5 K", 15),
        ("30 degC - 298.15 K", 5),
        ("-{4} F", -20),
        ("22,5 °C", 22.5),
    ],
)
def test_sums_of_temperatures(value, degrees):
    assert one_step(f"chamber: '{value}'").setpoint == pytest.approx(degrees)


def test_a_difference_compares_with_kelvin():
    waiting = program("steps: [{if: abs(temperature - 25 degC) < 2 K, rest: 1 s}]")
    assert [len(walk(waiting, temperature=now)) for now in (26, 28)] == [1, 0]


@pytest.mark.parametrize("values", ["[10 C, 25 C]", "'range(10 C, 25 C, 15 C)'"])
def test_a_sweep_in_bare_celsius_is_not_stored_as_currents(values):
    steps = walk(program(f"steps: [{{sweep: {{t: {values}}}, steps: [{{chamber: t}}]}}]"))
    assert [step.variables for step in steps] == [{"t": 10}, {"t": 25}]


def test_cccv_says_what_its_time_covers():
    step = one_step("Charge at 1C until 4.2 V then hold for 3 h in total or until C/20")
    assert step.text == "Charge at 1C to 4.2 V then hold for 3 h in all or until 0.05C"
    assert ends(step) == [("time_s", ">", 10800), ("current_a", "<", 0.1)]


def test_defaults_use_the_protocols_own_capacity():
    text = "capacity: 1 Ah\nparams: {i: 1C + 100 mA}\nsteps: [{charge: i, for: 1 s}]"
    assert walk(program(text))[0].setpoint == 1.1


def test_words_are_read_as_words():
    text = """
    params: {mode: Fast, label: capacity}
    steps:
      - {if: mode == 'fast', rest: 1 s, purpose: "{label}", analyze: ic}
      - {rest: 1 s, purpose: Ageing}
    """
    steps = walk(program(text))
    assert [(s.purpose, s.analyses) for s in steps] == [("capacity", ("ic",)), ("aging", None)]


@pytest.mark.parametrize("count", [None, "there"])
@pytest.mark.parametrize(("target", "kind"), [(1, "cccv"), (0, "current")])
def test_full_and_empty_are_never_taken_from_the_count_alone(target, kind, count):
    twice = program(f"steps: [{{soc: {target}}}, Rest for 1 h, {{soc: {target}}}]")
    cursor = Cursor(twice)
    assert cursor.advance({"soc": count and target}).kind == kind
    resumed = Cursor(twice, json.loads(json.dumps(cursor.position)))
    assert [step.kind for step in walk(resumed, soc=target)] == ["rest"]


@pytest.mark.parametrize(
    ("name", "encoding", "is_noted"),
    [
        ("Ёмкость", "cp1251", True),
        ("pojemność", "cp1250", True),
        ("容量試験", "cp932", True),
        ("容量测试", "gbk", True),
        ("at 25 °C", "cp1252", False),
        ("Ёмкость", "utf-8", False),
    ],
)
def test_a_guessed_code_page_is_told(tmp_path, name, encoding, is_noted):
    path = tmp_path / "p.yaml"
    path.write_bytes(f"steps: [Rest for 1 s]\nname: {name}\n".encode(encoding))
    notes = load(path).notes
    assert [note.startswith("p.yaml:2: The file is not UTF-8") for note in notes] == [
        True
    ] * is_noted
