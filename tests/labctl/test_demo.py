"""The demo, shortened."""

import pytest

from labctl import Lab
from labctl.core.figures.paper import draw
from labctl.core.figures.sizes import Size
from labctl.operations.starter import write_demo
from tests.labctl.reports.made_up import charts_in


@pytest.mark.slow
def test_the_demo_protocol_feeds_every_analysis(tmp_path):
    write_demo(tmp_path, seed=0)
    lab = Lab(tmp_path)
    assert all(lab.check("characterise", cell).summary["ok"] for cell in ("LFP-26650", "INR-50S"))
    assert lab.run("characterise", "INR-29E", {"cycles": 2}, sim=True).summary["ok"]
    results = lab.results(1)
    papers = {"ic", "eis", "rls", "soc", "faults"}  # and soh, once the cell has faded
    assert papers | {"cycles", "ecm", "rate"} <= set(results.summary["results"])
    assert [result for result in results.records() if result["error"]] == []
    assert lab.status().summary["open_alarms"] == 0
    page = lab.report().read_text(encoding="utf-8")
    assert "accelerated" in page and "imulated" in page
    for chart in charts_in(tmp_path / "report.html"):  # tests/soak/pictures.py renders them too
        drawn = [axes for axes in draw([chart], Size()).axes if axes.has_data()]
        assert drawn[0].get_ylabel(), chart["key"]
