"""The lab's state for Prometheus."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, Response
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from labctl.web.context import TheSite, TheStore
from labctl.web.overview import read_overview

router = APIRouter(tags=["lab"])

# The metric's name, its description, and its key in a row.
_READINGS = (
    ("voltage_volts", "Cell voltage.", "voltage_v"),
    ("current_amperes", "Cell current; positive charges.", "current_a"),
    ("temperature_celsius", "Cell temperature.", "temperature_c"),
    ("soc_ratio", "State of charge.", "soc"),
)
_PROGRESS = (
    ("soh_ratio", "State of health.", "soh"),
    ("cycle", "The cycle under way.", "cycle"),
    ("remaining_seconds", "Predicted time left.", "remaining_s"),
    ("reading_age_seconds", "Time since the latest reading was stored.", "age_s"),
    ("stale", "1 if a running test's readings have stopped coming.", "stale"),
)
_CLIMATE = (
    ("temperature_celsius", "Chamber temperature.", "temperature_c"),
    ("setpoint_celsius", "Chamber set-point.", "setpoint_c"),
)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(site: TheSite, store: TheStore) -> Response:
    """Gauges in Prometheus's text format."""
    gauges = _Gauges(read_overview(site, store), len(store.results.waiting()))
    return Response(generate_latest(gauges), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@dataclass
class _Gauges(Collector):
    lab: Mapping[str, Any]
    unanalysed: int

    def collect(self) -> Iterator[GaugeMetricFamily]:
        lab = self.lab
        alive = bool(lab["controller"]) and not lab["controller_stale"]
        yield _single("controller_up", "1 while a controller keeps reporting.", alive)
        yield _single("open_alarms", "Alarms that nobody has acknowledged.", len(lab["alarms"]))
        yield _single("runs_awaiting_analysis", "Runs with steps to analyse.", self.unanalysed)

        runs = [row for row in lab["channels"] if "run" in row]
        states = [row["state"] for row in runs + lab["queue"]]
        counts = [{"state": s, "n": states.count(s)} for s in ("queued", "running", "paused")]
        yield _family("runs", "Runs that have not ended.", "n", counts, "state")
        # An old reading is left out, or it would be graphed as a steady one.
        fresh = [row for row in runs if row["state"] == "running" and not row["stale"]]
        for rows, gauges in ((fresh, _READINGS), (runs, _PROGRESS)):
            for name, about, key in gauges:
                yield _family(f"run_{name}", about, key, rows, "run", "cell", "channel")

        instruments = [
            row | {"instrument": row["name"], "up": row["state"] != "lost" and not row["stale"]}
            for row in lab["instruments"]
        ]
        yield _family("instrument_up", "0 if lost or silent.", "up", instruments, "instrument")
        answering = [row for row in instruments if row["up"]]
        for name, about, key in _CLIMATE:
            yield _family(f"chamber_{name}", about, key, answering, "instrument")


def _single(name: str, about: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"labctl_{name}", about, value)


def _family(
    name: str, about: str, key: str, rows: list[dict[str, Any]], *labels: str
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"labctl_{name}", about, labels=labels)
    for row in rows:
        if row.get(key) is not None:
            family.add_metric([str(row[label] or "") for label in labels], row[key])
    return family
