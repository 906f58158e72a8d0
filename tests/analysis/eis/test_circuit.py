import numpy as np
import pytest

from labctl.analysis import AnalysisError
from labctl.analysis.eis import parse_circuit
from tests.analysis.eis.spectra import PAPER_HZ, POUCH, randles


def test_the_default_is_the_papers_circuit_with_an_inductor():
    circuit = parse_circuit()
    assert circuit.parameters == tuple(POUCH)
    assert circuit.impedance(POUCH, PAPER_HZ) == pytest.approx(randles(PAPER_HZ, **POUCH))


@pytest.mark.parametrize(
    "typed", ["R0-p(R1,CPE1)-W1", " R0 - p(R1, Q1) – W1 ", "R_0-(R_1,CPE_1)-W_1"]
)
def test_notations_in_use_mean_the_same(typed):
    circuit = parse_circuit(typed)
    assert str(circuit) == "R0-p(R1,CPE1)-W1"
    assert circuit.parameters == ("r0_ohm", "r1_ohm", "q1", "n1", "sigma1")


def test_groups_nest():
    circuit = parse_circuit("R0-p(C1,R1-p(R2,L2))")
    values = {"r0_ohm": 1.0, "c1_f": 0.5, "r1_ohm": 2.0, "r2_ohm": 3.0, "l2_h": 4.0}
    branch = 2 + 3 * 4j / (3 + 4j)
    expected = 1 + 1 / (0.5j + 1 / branch)
    assert circuit.impedance(values, [1 / (2 * np.pi)])[0] == pytest.approx(expected)


def test_finite_diffusion_has_its_known_limits():
    slow, fast = [1e-7], [1e4]
    short = parse_circuit("Ws1").impedance({"ws1_ohm": 3, "ws1_tau_s": 1}, slow + fast)
    opened = parse_circuit("Wo1").impedance({"wo1_ohm": 3, "wo1_tau_s": 1}, slow + fast)
    assert short[0] == pytest.approx(3, rel=1e-5)
    assert opened[0].real == pytest.approx(1, rel=1e-5)
    assert np.angle([short[1], opened[1]], deg=True) == pytest.approx(-45)


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [
        ("", "expected `p\\(` or an element"),
        ("R0-", "at its end"),
        ("R0-p(R1,C1", "expected `\\)`"),
        ("R0-p(R1)", "second branch"),
        ("R0+R1", "expected `-`"),
        ("R0-X1", "'X1'"),
        ("R1-p(R1,C1)", "R1 appears twice"),
        ("Rct-RCT", "appears twice"),
        ("-".join(f"R{n}" for n in range(30)), "30 parameters"),
        ("p(" * 5000, "at most"),
        ("(" * 299, "nested"),
    ],
)
def test_a_faulty_notation_is_explained(typed, complaint):
    with pytest.raises(AnalysisError, match=complaint):
        parse_circuit(typed)


def test_a_missing_value_is_named():
    with pytest.raises(AnalysisError, match="c1_f"):
        parse_circuit("p(R1,C1)").impedance({"r1_ohm": 1.0}, [1.0])
