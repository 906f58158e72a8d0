import pickle
from typing import Literal

import pytest
from pydantic import BaseModel

from labctl.protocols import ProtocolError
from labctl.protocols.units import Volts
from labctl.protocols.yaml_file import load_yaml, loads_yaml


class Cell(BaseModel, extra="forbid"):
    serial: str = ""
    max_voltage: Volts
    shape: Literal["pouch", "can"] = "can"


class Lab(BaseModel, extra="forbid"):
    cells: dict[str, Cell]


@pytest.mark.parametrize(
    "text",
    [
        "cells:\n  a:\n    serial: 007\n    max_voltage: 4.2\n",
        "cells:\n\ta:\n\t\tserial:\t007\n\t\tmax_voltage: 4200 mV\n",
        "---\nCells:\n  a:\n    Serial: 007\n    Max Voltage: 4,2 V\n    shape: CAN\n---\n",
        "cells:\r\n\u00a0\u00a0a: {serial: '007', max-voltage: 4.2V}",
        "cells:\n  a:\n    <<: {serial: '007', max_voltage: 1}\n    max_voltage: 4.2\n",
    ],
)
def test_spellings_of_one_file(text):
    assert loads_yaml(text, Lab, "f").value == Lab(cells={"a": Cell(serial="007", max_voltage=4.2)})


def test_an_optional_key_may_be_left_empty():
    assert loads_yaml("serial:\nmax_voltage: 4", Cell, "f").value == Cell(max_voltage=4)


def test_places(tmp_path):
    (tmp_path / "lab.yaml").write_text("# c\ncells:\n  a:\n    max_voltage: 4\n", encoding="utf-16")
    document = load_yaml(tmp_path / "lab.yaml", Lab, "lab.yaml")
    assert document.place("cells", "a", "max_voltage") == "lab.yaml:4"
    assert document.place("cells", "a", "shape") == "lab.yaml:3"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("cells:\n  a:\n    max_voltge: 4", 3, "Did you mean 'max_voltage'?"),
        ("cells:\n  a:\n    serial: x", 2, "lacks 'max_voltage'"),
        ("cells:\n  a:\n    max_voltage: 4 A", 3, "a voltage is needed"),
        ("cells:\n  a: {max_voltage: 4, shape: puch}", 2, "Did you mean 'pouch'?"),
        ("cells:\n  a: {}\n  a: {}", 3, "already given on line 2"),
        ("cells:\n  a:\n\tmax_voltage: 4", 3, "tab"),
        ("cells:\n  a: {max_voltage: 4,2 V}", 2, "Write 4.2"),
        ("cells:\n  a: [1, 2\nb: 3", 2, "not valid YAML"),
        ("cells:\n  a: {x} V", 2, "quotes"),
        ("cells: !!python/object/apply:print [1]", 1, "tag"),
        ("cells: &a [*a]", 1, "anchor"),
        ("cells: {}\n---\ncells: {}", 3, "second document"),
        ("cells:\n  a: \x07", 2, "control character"),
        ("cells: > 3 V", 1, "starts with '>'"),
        ("cells:", 1, "no value"),
        pytest.param("[" * 200, 1, "deeper than 40", id="deep"),
        pytest.param(BOMB, 15, "100,000 values", id="aliases"),
    ],
)
def test_refusals(text, line, words):
    with pytest.raises(ProtocolError) as caught:
        loads_yaml(text, Lab, "f")
    [problem] = caught.value.problems
    assert problem.place == f"f:{line}"
    assert words in str(problem)
    assert problem.remedy


def test_an_error_crosses_between_processes():
    with pytest.raises(ProtocolError, match="larger than") as caught:
        loads_yaml("#" * 1_000_001, Lab, "f")
    assert pickle.loads(pickle.dumps(caught.value)).problems == caught.value.problems
