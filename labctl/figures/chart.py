"""Turn figures into charts: JSON that `static/charts.js` draws with Plotly."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.figures import palette
from labctl.figures.figure import Figure, Series
from labctl.figures.layout import Json, figure_layout
from labctl.figures.points import escape, fit_to_budget, to_list

POINTS = 16_000
_MOST_LEGEND_ENTRIES = 16
_MOST_SHADES_NAMED = 4
_MODES = {"line": "lines", "dashed": "lines", "points": "markers", "line+points": "lines+markers"}


@dataclass(frozen=True)
class _Look:
    colour: str
    variant: int = 0  # picks the dash and the marker


def to_chart(figure: Figure, budget: int = POINTS) -> Json:
    """`budget` is about the most points that the chart will hold."""
    series, note = fit_to_budget(figure.series, budget)
    series = [one if _has_shade(one) else replace(one, shade=None) for one in series]
    shades = sorted({one.shade for one in series if one.shade is not None})
    names = {one.name for one in series if one.shade is not None}
    # A few curves are easier to tell apart by name than against a colour bar.
    by_name = len(shades) <= len(names) <= _MOST_SHADES_NAMED or len(shades) == 1
    data, listed = [], set()
    for one, look in zip(series, _looks(series, shades), strict=True):
        *band, trace = _traces(figure, one, look)
        if one.name and one.name not in listed and (one.shade is None or by_name):
            listed.add(one.name)
            trace["showlegend"] = True
        data += [*band, trace]
    if shades and not by_name:
        data.append(_colour_bar(figure.shade_label, shades))
    legend = len(listed) > 1 or (len(listed) == 1 and len(series) > 1 and bool(shades))
    return _chart(figure, series, data, note, legend and len(listed) <= _MOST_LEGEND_ENTRIES)


def overlay_chart(figures: Mapping[str, Figure], labels: Sequence[str]) -> Json:
    """One figure from several runs. A run's colour comes from its place in `labels`."""
    first = next(iter(figures.values()))
    first = replace(
        first,
        caption=first.caption if len({one.caption for one in figures.values()}) == 1 else "",
        right=next((one.right for one in figures.values() if one.right), None),
    )
    for name in ("x", "y", "right"):
        axes = {getattr(one, name) for one in figures.values()} - {None}
        if len(axes) > 1:
            first = replace(first, **{name: replace(getattr(first, name), range=None)})
    together = [
        replace(one, group=label, shade=None)
        for label, figure in figures.items()
        for one in figure.series
    ]
    series, note = fit_to_budget(together, POINTS)
    kinds = list(dict.fromkeys((one.style, one.name) for one in series))
    variants = {
        kind: [other for other in kinds if other[0] == kind[0]].index(kind) for kind in kinds
    }
    colours = {label: _run_colour(index, len(labels)) for index, label in enumerate(labels)}
    data, listed = [], set()
    for one in series:
        label = one.group or ""
        look = _Look(colours[label], variants[one.style, one.name])
        named = replace(one, name=f"{label}: {one.name}" if len(kinds) > 1 else label)
        data += [trace | {"legendgroup": label} for trace in _traces(first, named, look)]
        if label not in listed:
            listed.add(label)
            data.append(_key(label, "line", _Look(look.colour)) | {"legendgroup": label})
    if 1 < len(kinds) <= len(palette.SYMBOLS):
        data += [
            _key(name, style, _Look(palette.MUTED, variants[style, name])) for style, name in kinds
        ]
    return _chart(first, series, data, note, len(listed) <= _MOST_LEGEND_ENTRIES)


def _run_colour(index: int, count: int) -> str:
    few = count <= len(palette.COLOURS)
    return palette.COLOURS[index] if few else palette.on_scale(index / (count - 1))


def _has_shade(series: Series) -> bool:
    return series.shade is not None and bool(np.isfinite(series.shade))


def _chart(figure: Figure, series: list[Series], data: list[Json], note: str, legend: bool) -> Json:
    return {
        "key": figure.key,
        "title": figure.title,
        "caption": f"{figure.caption} {note}".strip(),
        "shade_label": figure.shade_label,
        "wide": figure.x.label.startswith("Time") and max(map(_size, series), default=0) > 500,
        "data": data,
        "layout": figure_layout(figure, series) | {"showlegend": legend},
    }


def _size(series: Series) -> int:
    return len(series.y)


def _looks(series: Sequence[Series], shades: Sequence[float]) -> list[_Look]:
    """Groups differ in colour. Lookalikes within a group, or past the last colour, in pattern."""
    groups: dict[str, int] = {}
    names: defaultdict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    # Beside a colour scale, its blues and greens would mislead.
    colours = ("#d55e00", "#444444", "#cc79a7", "#e69f00") if len(shades) > 1 else palette.COLOURS
    looks = []
    for one in series:
        if one.shade is not None and len(shades) > 1:
            place = (one.shade - shades[0]) / (shades[-1] - shades[0])
            looks.append(_Look(palette.on_scale(place)))
            continue
        group = one.group or one.name
        lap, index = divmod(groups.setdefault(group, len(groups)), len(colours))
        alike = names[group, one.style]
        looks.append(_Look(colours[index], lap + alike.setdefault(one.name, len(alike))))
    return looks


def _traces(figure: Figure, series: Series, look: _Look) -> list[Json]:
    """The series' band, if it has one, and then the series."""
    arrays: Any = series
    common = {"x": to_list(arrays.x), "legendgroup": series.name, "showlegend": False}
    if series.right and figure.right:
        common["yaxis"] = "y2"
    trace = common | _style(series.style, look, len(series.y))
    trace |= {"name": escape(series.name), "y": to_list(arrays.y)}
    trace["meta"] = {"shade": None if series.shade is None else float(series.shade)}
    if series.band is None:
        return [trace]
    lower, upper = arrays.band
    trace["meta"] |= {"lower": to_list(lower), "upper": to_list(upper)}
    if series.style in ("points", "bars") or arrays.x.dtype.kind == "U":
        lengths = {"array": to_list(upper - arrays.y), "arrayminus": to_list(arrays.y - lower)}
        colour = palette.INK if series.style == "bars" else look.colour
        return [trace | {"error_y": lengths | {"color": colour, "thickness": 1, "width": 2}}]
    x, y = _outline(arrays.x, lower, upper)
    fill = {"fill": "toself", "fillcolor": palette.translucent(look.colour, 0.16), "mode": "none"}
    return [common | fill | {"x": to_list(x), "y": to_list(y), "hoverinfo": "skip"}, trace]


def _outline(x: Any, lower: Any, upper: Any) -> Any:
    """A closed shape around each stretch where both edges are known."""
    known = np.flatnonzero(~np.isnan(x + lower + upper))
    stretches = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    shapes = [
        [np.r_[x[rows], x[rows[::-1]], np.nan], np.r_[lower[rows], upper[rows[::-1]], np.nan]]
        for rows in stretches
    ]
    return np.concatenate(shapes, axis=1)


def _style(style: str, look: _Look, count: int) -> Json:
    if style == "bars":
        return {"type": "bar", "marker": {"color": look.colour}}
    dashes = ("dash", *palette.DASHES[1:]) if style == "dashed" else palette.DASHES
    return {
        "mode": "markers" if count == 1 else _MODES[style],
        "line": {
            "color": look.colour,
            "width": 1.8 if count < 1000 else 1.2,
            "dash": dashes[look.variant % len(dashes)],
        },
        "marker": {
            "color": look.colour,
            "size": 6.5 if count <= 30 else 5 if count <= 200 else 3.5,
            "symbol": palette.SYMBOLS[look.variant % len(palette.SYMBOLS)],
        },
    }


def _key(name: str, style: str, look: _Look) -> Json:
    """An entry in the legend, with nothing on the axes."""
    shown = _style("line" if style == "bars" else style, look, 2)
    return shown | {"name": escape(name), "x": [None], "y": [None], "showlegend": True}


def _colour_bar(label: str, shades: Sequence[float]) -> Json:
    low, high = float(shades[0]), float(shades[-1])
    bar: Json = {"title": {"text": escape(label), "side": "right"}, "thickness": 10, "xpad": 4}
    if high - low < 8 and not any(shade % 1 for shade in shades):
        bar["dtick"] = 1
    marker = {
        "color": [low],
        "cmin": low,
        "cmax": high,
        "colorscale": [[i / (len(palette.SCALE) - 1), c] for i, c in enumerate(palette.SCALE)],
        "colorbar": bar | {"outlinewidth": 0, "ypad": 0},
    }
    return {"x": [None], "y": [None], "mode": "markers", "marker": marker, "showlegend": False}
