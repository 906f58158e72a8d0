import json

import pytest

from labctl.analysis import AnalysisError
from labctl.analysis.saved import SavedModel


class Line(SavedModel):
    KIND = "line"
    VERSION = 2

    slope: float

    @classmethod
    def upgrade(cls, fields, version):
        return {"slope": fields["gain"]}


def test_a_model_comes_back_as_it_was_saved(tmp_path):
    path = tmp_path / "new folder" / "m.json"
    Line(slope=0.1).save(path)
    assert json.loads(path.read_text("utf-8")) == {"kind": "line", "version": 2, "slope": 0.1}
    assert Line.load(path) == Line(slope=0.1)
    assert list(path.parent.iterdir()) == [path]


def test_an_older_version_is_upgraded():
    assert Line.from_mapping({"kind": "line", "version": 1, "gain": 3}).slope == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_notepad_loads(tmp_path, encoding):
    (tmp_path / "m.json").write_text(json.dumps(Line(slope=2).to_mapping()), encoding)
    assert Line.load(tmp_path / "m.json").slope == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"kind": "ecm", "version": 1}', "kind 'ecm', but this analysis needs 'line'"),
        (b'{"kind": "line", "version": 3}', "Upgrade labctl"),
        (b'{"kind": "line", "version": 2, "slope": NaN}', "damaged at slope"),
        (b'{"kind": "line", "version": 2, "slope": 1, "x": 1}', "damaged at x"),
        (b'{"kind": "line", "version": 1}', "damaged"),
        (b'{"kind": "line",\n"vers', "line 2"),
        (b'{"slope": 1}', "not a labctl model"),
        (b"[1]", "not a labctl model"),
        (b"", "not valid JSON"),
        (b"\x80\x04\x95", "not JSON text"),
        pytest.param(b"[" * 100_000, "not JSON text", id="nested"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(AnalysisError, match=message) as error:
        Line.load(tmp_path / "m.json")
    assert "m.json" in str(error.value)


def test_only_a_model_is_replaced(tmp_path):
    path = tmp_path / "m.json"
    path.write_bytes(b'{\n "kind": "line",\n "vers')
    Line(slope=1).save(path)
    path.write_bytes(b'{"steps": []}')
    with pytest.raises(AnalysisError, match="exists and is not a model"):
        Line(slope=1).save(path)
    assert path.read_bytes() == b'{"steps": []}'


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "m.json").mkdir()
    with pytest.raises(AnalysisError, match="Cannot write"):
        Line(slope=1).save(tmp_path / "m.json")
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]
