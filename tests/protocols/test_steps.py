"""What each way of writing a step resolves to."""

import pytest

from labctl.protocols import ProtocolError, Record
from tests.protocols.support import ends, one_step, program, walk

V, T, A = "voltage_v", "time_s", "current_a"


@pytest.mark.parametrize(
    ("item", "kind", "setpoint", "expected"),
    [
        ("Discharge at 0.5 A for 20 minutes", "current", -0.5, [(T, ">", 1200)]),
        ("Charge at C/2 until 4.2 V", "current", 1, [(V, ">", 4.2)]),
        ("charge  AT 500mA until 4,2V.", "current", 0.5, [(V, ">", 4.2)]),
        ("Discharge at 1C to 3 V", "current", -2, [(V, "<", 3)]),
        (
            "Discharge at 1 C for 1 hour and 30 minutes or until 3 V",
            "current",
            -2,
            [(T, ">", 5400), (V, "<", 3)],
        ),
        ("Discharge at 1C until 3 V or for 1 h", "current", -2, [(T, ">", 3600), (V, "<", 3)]),
        ("Charge at 200 mW for 45 m", "power", 0.2, [(T, ">", 2700)]),
        ("Discharge at 4 Ohm until 3 V", "resistance", 4, [(V, "<", 3)]),
        ("Hold at 4.2 V until C/50", "voltage", 4.2, [(A, "<", 0.04)]),
        ("Hold at 4.2 V until < C/50", "voltage", 4.2, [(A, "<", 0.04)]),
        ("Hold at 4.2 V until > -0.05 A", "voltage", 4.2, [("signed_current_a", "<", 0.05)]),
        ("Hold at 4.2 V until current < 50 mA", "voltage", 4.2, [(A, "<", 0.05)]),
        (
            "Rest for 2 days or until dV/dt < 6 mV/min",
            "rest",
            0,
            [(T, ">", 172800), ("dvdt_v_per_s", "<", 1e-4)],
        ),
        ("Rest until temperature < 30 °C", "rest", 0, [("temperature_c", "<", 30)]),
        (
            "Discharge at 1 A until 20% SOC or 500 mAh or 45 °C",
            "current",
            -1,
            [("soc", "<", 0.2), ("charge_ah", ">", 0.5), ("temperature_c", ">", 45)],
        ),
        ("Charge at 1 A until charge > 10%", "current", 1, [("charge_ah", ">", 0.2)]),
        (
            "Charge at {min(5C, cell.max_charge_current)} until {cell.max_voltage - 50 mV}",
            "current",
            2,
            [(V, ">", 4.15)],
        ),
        ("Charge at 1C to 4.2 V then hold until C/20", "cccv", 2, [(A, "<", 0.1)]),
        (
            "{charge: 1C, hold: 4.2 V, until: C/20, for: 3 h}",
            "cccv",
            2,
            [(T, ">", 10800), (A, "<", 0.1)],
        ),
        ("{Discharge: 5 W, Until: [3 V, 1 Ah]}", "power", -5, [(V, "<", 3), ("charge_ah", ">", 1)]),
        ("{do: Rest for 1 h, until: '> 3.5 V'}", "rest", 0, [(T, ">", 3600), (V, ">", 3.5)]),
        ("rest: 500 ms", "rest", 0, [(T, ">", 0.5)]),
        ("chamber: 25 C", "chamber", 25, []),
    ],
)
def test_steps(item, kind, setpoint, expected):
    step = one_step(item)
    assert (step.kind, step.setpoint, ends(step)) == (kind, pytest.approx(setpoint), expected)
    assert (step.place, step.cycle) == ("p.yaml:2", 1)
    if kind != "chamber":
        again = one_step(step.text)
        assert (again.kind, again.setpoint, ends(again)) == (kind, step.setpoint, expected)


def test_the_other_fields():
    assert one_step("Discharge at 1C to 3 V and hold until 1 A").hold_voltage_v == 3
    assert one_step("Hold at 4 V limited to C/2 for 1 h").current_limit_a == 1
    assert one_step("Rest for 1 hour (2 seconds period)").record.every_s == 2
    assert one_step("{rest: 1 h, record: 5 s}").record.every_s == 5
    assert one_step("{rest: 1 h, purpose: OCV}").purpose == "ocv"
    assert one_step(r'{rest: 1 h, purpose: "a\ud800"}').purpose == "a\ufffd"
    assert one_step("schedule: Formation 3").schedule == "Formation 3"
    chamber = one_step("chamber: {to: 50 F, soak: 1 h, tolerance: 0.5 K}")
    assert (chamber.setpoint, chamber.soak_s, chamber.tolerance_c) == (10, 3600, 0.5)
    sweep = one_step("eis: {from: 1 kHz, to: 10 mHz, amplitude: C/50}").sweep
    assert (sweep.start_hz, sweep.end_hz, sweep.points, sweep.amplitude_a) == (1e3, 0.01, 51, 0.04)


@pytest.mark.parametrize(
    ("target", "now", "kind", "amps", "expected"),
    [
        ("50%", 0.9, "current", -1, [("soc", "<", 0.5), (V, "<", 2.5)]),
        ("50%", 0.1, "current", 1, [("soc", ">", 0.5), (V, ">", 4.2)]),
        ("95%", 0.1, "cccv", 1, [("soc", ">", 0.95), (A, "<", 0.05)]),
        ("100%", 0.1, "cccv", 1, [(A, "<", 0.05)]),
        ("0%", 0.1, "current", -1, [(V, "<", 2.5)]),
    ],
)
def test_going_to_an_soc(target, now, kind, amps, expected):
    step = one_step(f"Go to {target} SOC", soc=now)
    assert (step.kind, step.setpoint, ends(step), step.purpose) == (kind, amps, expected, "soc")


def test_going_to_an_soc_needs_one_and_may_do_nothing():
    going = program("steps:\n- {soc: 50%, at: 1C}")
    assert walk(going, soc=0.501) == []
    with pytest.raises(ProtocolError, match=r"p\.yaml:2: The SOC is not known"):
        walk(going, soc=None)


def test_a_step_may_use_a_measured_value_but_never_drops_an_unknown_end():
    item = "Discharge at {0.5C * capacity} for 1 h or until {capacity / 10}"
    step = one_step(item, capacity=1.8)
    assert (step.setpoint, ends(step)[1]) == (-0.9, ("charge_ah", ">", 0.18))
    with pytest.raises(ProtocolError, match="needs capacity"):
        one_step("Discharge at 1C for 1 h or until {capacity / 10}")


def test_settings_are_inherited_and_overridden():
    first, second = walk(
        program("""
        record: {every: 30 s, voltage: 5 mV}
        steps:
          - purpose: ocv
            analyse: ic, ecm
            record: {temperature: 1 K}
            steps:
              - Rest for 1 s
              - {rest: 1 s, purpose: other, analyse: none, record: {every: 1 s, voltage: none}}
        """)
    )
    assert (first.purpose, first.analyses) == ("ocv", ("ic", "ecm"))
    assert first.record == Record(every_s=30, voltage_v=0.005, temperature_c=1)
    assert (second.purpose, second.analyses) == ("other", ())
    assert second.record == Record(every_s=1, temperature_c=1)
