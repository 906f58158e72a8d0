"""Telling runs apart, and setting their results side by side."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from labctl.figures import Figure
from labctl.figures.layout import Json
from labctl.figures.overlay import overlay_chart
from labctl.figures.palette import COLOURS
from labctl.reports.dossier import Dossier, cell_type, parameters
from labctl.reports.drawing import attempt, stamp
from labctl.store import Run


def labels(runs: Sequence[Run]) -> dict[int, str]:
    """A short name for each run: its cell, and its number if that is not enough."""
    uses = Counter(run.cell for run in runs)
    return {
        run.id: run.cell if uses[run.cell] == 1 else f"{run.cell} (run {run.id})" for run in runs
    }


def conditions(runs: Sequence[Run], with_types: bool = True) -> dict[int, str]:
    """For each run, only what was not the same for all of them."""
    varied = {
        name
        for run in runs
        for name, value in run.params.items()
        if any(other.params.get(name, value) != value for other in runs)
    }
    aspects = [
        [cell_type(run) if with_types and run.mode != "imported" else "" for run in runs],
        ["" if run.mode == "imported" else run.protocol for run in runs],
        [parameters({k: v for k, v in run.params.items() if k in varied}) for run in runs],
        ["simulated" if run.simulated else "" for run in runs],
    ]
    differing = [aspect for aspect in aspects if len(set(aspect)) > 1]
    return {
        run.id: ", ".join(aspect[index] for aspect in differing if aspect[index])
        for index, run in enumerate(runs)
    }


def colour_groups(runs: Sequence[Run]) -> dict[str, str]:
    """By label, what a run's colour stands for: the run while they are few, else its condition."""
    names, treated = labels(runs), conditions(runs)
    if len(runs) > len(COLOURS) and len(set(treated.values())) > 1:
        return {names[run]: condition or "other" for run, condition in treated.items()}
    treated = conditions(runs, with_types=False)
    return {
        name: f"{name} · {treated[run]}" if 0 < len(treated[run]) <= 30 else name
        for run, name in names.items()
    }


def overlays(dossiers: Sequence[Dossier]) -> list[Json]:
    """A chart for each comparable figure that two runs or more have, on the same axes."""
    runs = [dossier.run for dossier in dossiers]
    names, groups = labels(runs), colour_groups(runs)
    alike: defaultdict[tuple[str, ...], dict[str, Figure]] = defaultdict(dict)
    for dossier in dossiers:
        for analysis in dossier.analyses:
            for figure in (one for one in analysis.figures if one.comparable):
                # Away from its heading, a figure must say which analysis it comes from.
                source = "" if analysis.title == figure.title else f"{analysis.title}. "
                same = alike[figure.key, figure.x.label, figure.y.label]
                same[names[dossier.run.id]] = replace(figure, caption=source + figure.caption)
    return [
        attempt(next(iter(by_run.values())).title, overlay_chart, by_run, groups) | origin(runs)
        for by_run in alike.values()
        if len(by_run) > 1
    ]


def origin(runs: Sequence[Run]) -> Json:
    """What a downloaded chart is named after, and stamped with."""
    source = f"run {runs[0].id} {runs[0].cell}" if len(runs) == 1 else "runs"
    return {"source": source} | stamp(any(run.simulated for run in runs))


def headline_table(dossiers: Sequence[Dossier]) -> dict[str, dict[str, list[str]]]:
    """By analysis and then by headline, a value for each run."""
    table: defaultdict[str, dict[str, list[str]]] = defaultdict(dict)
    for index, dossier in enumerate(dossiers):
        for analysis in dossier.analyses:
            for name, text in analysis.headlines.items():
                table[analysis.title].setdefault(name, ["–"] * len(dossiers))[index] = text
    return dict(table)


def condition_rows(
    dossiers: Sequence[Dossier], published: Mapping[int, Mapping[str, float | None]]
) -> list[dict[str, Any]]:
    """Mean and standard deviation over the runs of each condition, where any was repeated."""
    treated = conditions([dossier.run for dossier in dossiers])
    repeats: defaultdict[str, list[Dossier]] = defaultdict(list)
    for dossier in dossiers:
        repeats[treated[dossier.run.id]].append(dossier)
    if not 1 < len(repeats) < len(dossiers):
        return []
    return [
        {
            "condition": condition or "other",
            "runs": len(group),
            "cycles": _spread([len(dossier.cycles) for dossier in group], 1, 0),
            "capacity_ah": _spread([published[d.run.id].get("capacity_ah") for d in group], 1, 3),
            "soh_percent": _spread([published[d.run.id].get("soh") for d in group], 100, 1),
        }
        for condition, group in repeats.items()
    ]


def _spread(values: Sequence[float | None], factor: float, decimals: int) -> str | None:
    known = [value * factor for value in values if value is not None]
    if not known:
        return None
    deviation = f" ± {statistics.stdev(known):.{decimals}f}" if len(known) > 1 else ""
    return f"{statistics.fmean(known):.{decimals}f}{deviation}"
