import time

import pytest
from pytest import approx

from labctl.sim_instruments import FaultSpec, SimulationError
from tests.sim_instruments.rig import charge


@pytest.fixture
def rig(single):
    return single("keithley-2400")


@pytest.fixture
def line(rig):
    return charge(rig.line())


def test_a_late_reply_holds_back_those_after_it(rig, line):
    rig.inject("it", "late-reply", delay_s=0.05, count=1)
    began = time.monotonic()
    assert line.ask("*IDN?", ":OUTP?").startswith("KEITHLEY") and line.read() == "1"
    assert time.monotonic() - began >= 0.04


def test_a_split_reply_arrives_in_pieces(rig, line):
    rig.inject("it", "split-reply", gap_s=3600)
    line.write("*IDN?")
    piece = line.socket.recv(1000)
    assert piece.startswith(b"KEITHLEY") and not piece.endswith(b"\n")
    rig.bench.clear("it")
    rig.inject("it", "split-reply", gap_s=0.001)
    assert rig.line().ask("*IDN?").endswith("simulated")


def test_garbled_and_missing_replies_run_out(rig, line):
    rig.inject("it", "garbled-reply", count=1)
    assert line.ask(":OUTP?") == "?" and line.ask(":OUTP?") == "1"
    rig.inject("it", "missing-reply", count=1)
    assert line.ask(":OUTP OFF;*IDN?", ":OUTP?") == "0"


def test_the_output_carries_on_through_a_dead_link(rig, line):
    rig.inject("it", "dropped-connection")
    with pytest.raises(ConnectionError):
        line.ask(":OUTP?")
    rig.inject("it", "refused-connection", for_s=60)
    with pytest.raises(ConnectionRefusedError):
        rig.line()
    rig.wait(60)
    assert rig.line().ask(":OUTP?") == "1"


def test_a_reboot_loses_the_settings_and_starts_draining_the_cell(rig, line):
    rig.inject("it", "reboot", for_s=20)
    with pytest.raises(ConnectionRefusedError):
        rig.line()
    rig.wait(20)
    assert rig.line().ask(":OUTP?;:OUTP:SMOD?") == "0;NORM" and rig.cell.current_a < 0


def test_faulty_readings_leave_the_truth_alone(rig, line):
    before = line.numbers(":READ?")
    rig.inject("it", "frozen-reading", for_s=600)
    rig.wait(599)
    assert line.numbers(":READ?") == before
    rig.wait(1)
    rig.inject("it", "sensor-drift", per_hour=0.1)
    rig.inject("it", "gain-error")
    rig.wait(1800)
    assert line.numbers(":READ?") == approx([rig.cell.voltage_v + 0.05, 0.8], abs=1e-3)
    rig.bench.clear("it", "gain-error")
    rig.inject("it", "absurd-reading", quantity="voltage")
    assert line.numbers(":READ?") == approx([999, 1], abs=1e-3)
    rig.inject("it", "missing-reading")
    assert line.numbers(":READ?") == [9.91e37] * 2 and rig.cell.current_a == 1


def test_a_cycler_that_disobeys(rig, line):
    rig.inject("it", "current-not-following", for_s=10)
    rig.inject("it", "output-stuck-on", for_s=20)
    assert line.ask(":OUTP OFF;:OUTP?") == "1" and rig.cell.current_a == 0.5
    rig.wait(20)
    assert rig.cell.current_a == 1
    assert line.ask(":OUTP OFF;:OUTP?") == "0" and rig.cell.current_a == 0


@pytest.mark.parametrize(
    ("kind", "settings", "volts"),
    [
        ("reversed-cell", {}, -3.7017),
        ("missing-cell", {}, 0),
        ("wrong-cell", {}, 7.4034),
        ("wrong-cell", {"model": "IFR26650-3400"}, 3.2924),
        ("swapped-cell", {}, 3.4037),
        ("swapped-cell", {"soc": 0.9}, 4.074),
        ("self-discharge", {}, 3.5054),
    ],
)
def test_what_is_in_the_holder(rig, kind, settings, volts):
    line = rig.line()
    line.set(":SOUR:FUNC CURR", ':SENS:FUNC "VOLT"', ":OUTP ON")
    rig.inject("cell", kind, **settings)
    assert line.numbers(":READ?")[0] == approx(volts, abs=1e-3)
    rig.bench.clear("cell")
    lasting = kind in ("swapped-cell", "self-discharge")
    assert line.numbers(":READ?")[0] == approx(volts if lasting else 3.7017, abs=1e-3)


def test_charging_drains_a_reversed_cell_and_rails_on_a_missing_one(rig, line):
    rig.inject("cell", "reversed-cell", for_s=1)
    assert line.numbers(":READ?")[1] == approx(1, abs=1e-3) and rig.cell.current_a == -1
    rig.inject("cell", "missing-cell")
    assert line.numbers(":READ?") == approx([4.1, 0], abs=1e-3)


@pytest.mark.parametrize(("kind", "saved"), [("overheating", True), ("thermal-runaway", False)])
def test_switching_off_stops_overheating_but_not_runaway(rig, line, kind, saved):
    rig.inject("cell", kind)
    rig.wait(60)
    assert 34 < rig.cell.temperature_c < 42
    line.set(":OUTP OFF")
    rig.wait(3600)
    assert (rig.cell.max_temperature_c < 42) == saved == (rig.cell.temperature_c < 200)


def test_a_fault_acts_at_its_own_time_however_late_it_is_found(rig, line):
    line.set(":OUTP OFF")
    rig.bench.inject(FaultSpec("cell", "soft-short", at_s=1000, for_s=1800, settings={"ohm": 37}))
    rig.bench.inject(FaultSpec("it", "reboot", at_s=5000))
    rig.bench.clear("it")
    rig.wait(86400)
    assert (0.5 - rig.cell.soc) * 2.655 == approx(0.05, rel=0.01)
    assert line.ask(":OUTP:SMOD?") == "HIMP"


def test_swelling_costs_capacity_only_with_use(rig, line):
    rig.inject("cell", "swelling", capacity_loss=0.2)
    assert rig.cell.soh == 1
    rig.wait(1800)
    assert rig.cell.soh == approx(1 - 0.2 * 0.5 / 2.655 / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("target", "kind", "settings", "words"),
    [
        ("it", "late-replies", {}, "Did you mean 'late-reply'"),
        ("it", "swelling", {}, "Unknown battery .* 'cell'"),
        ("it", "chamber-alarm", {}, "Unknown chamber .* There is none"),
        ("it", "late-reply", {"delay": 1}, "Did you mean 'delay_s'"),
        ("it", "late-reply", {"delay_s": "1 s"}, "must be a number"),
        ("it", "late-reply", {"count": 0}, "counts from 1"),
        ("it", "sensor-drift", {"quantity": "temperature"}, "'current', 'voltage'"),
        ("it", "output-stuck-on", {"output": 2}, "Unknown output"),
        ("cell", "soft-short", {"series_cell": 2}, "no series cell 2"),
        ("cell", "swapped-cell", {"soc": 90}, "fraction"),
        ("cell", "wrong-cell", {"model": "AA"}, "Unknown cell model"),
    ],
)
def test_a_bad_fault_is_refused_when_it_is_asked_for(rig, target, kind, settings, words):
    with pytest.raises(SimulationError, match=words):
        rig.bench.inject(FaultSpec(target, kind, at_s=1e6, settings=settings))
