"""Samples as named float columns: the form in which they are packed, joined and thinned."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.analysis.data import Floats, Trace

Columns = dict[str, Floats]

_REQUIRED = ("time_s", "current_a", "voltage_v")
_TYPES = {"step": np.int64, "cycle": np.int64, "gap_before": np.bool_}
_PLOTTED = ("voltage_v", "current_a", "temperature_c")


def cell_columns(voltages: Floats) -> Columns:
    return {f"cell_{index + 1}_v": voltages[:, index] for index in range(voltages.shape[1])}


def from_trace(trace: Trace) -> Columns:
    given = {name: data for name, data in vars(trace).items() if data is not None}
    cells = given.pop("cell_voltages_v", None)
    columns = {name: np.asarray(data, np.float64) for name, data in given.items()}
    return columns if cells is None else columns | cell_columns(cells)


def to_trace(columns: Columns) -> Trace:
    fields: dict[str, Any] = {name: np.empty(0) for name in _REQUIRED}
    cells = []
    for name, values in columns.items():
        if name.startswith("cell_"):
            cells.append(values)
        elif name in _TYPES:
            fields[name] = np.where(np.isnan(values), 0, values).astype(_TYPES[name])
        elif name in _REQUIRED or not np.isnan(values).all():
            fields[name] = values
    return Trace(**fields, cell_voltages_v=np.column_stack(cells) if cells else None)


def join(parts: Sequence[Columns]) -> Columns:
    names = dict.fromkeys(name for part in parts for name in part)
    parts = [part for part in parts if len(part["time_s"])] or parts
    return {
        name: np.concatenate(
            [part[name] if name in part else np.full(len(part["time_s"]), np.nan) for part in parts]
        )
        for name in names
    }


def take(columns: Columns, rows: Any) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def thin(columns: Columns, bucket_rows: int) -> Columns:
    """Keep the ends, the edges of gaps, and each bucket's extremes, so that no spike is lost."""
    rows = len(columns["time_s"])
    if bucket_rows < 2 or not rows:
        return columns
    starts = np.arange(0, rows, bucket_rows)
    keep = [np.array([0, rows - 1])]
    for name in _PLOTTED:
        if name in columns:
            buckets = np.full((len(starts), bucket_rows), np.nan)
            buckets.ravel()[:rows] = columns[name]
            missing = np.isnan(buckets)
            keep.append(starts + np.where(missing, np.inf, buckets).argmin(axis=1))
            keep.append(starts + np.where(missing, -np.inf, buckets).argmax(axis=1))
    if "gap_before" in columns:
        gaps = np.flatnonzero(columns["gap_before"] > 0)
        keep += [gaps, np.maximum(gaps - 1, 0)]
    return take(columns, np.unique(np.concatenate(keep)))
