"""Lossless compression of sample columns.

A chunk is a 4-byte little-endian header length, a JSON header and one zlib stream. A column whose
values are all short decimals, as instruments give them, is stored as integer differences, zigzag
coded. Any other is stored as raw float64. Either way its bytes are split into planes, least
significant first, and planes that are all zero are left out.
"""

import json
import zlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.data import Floats

_MOST_DECIMALS = 12
_SCALES = np.array([[10.0**decimals] for decimals in range(_MOST_DECIMALS + 1)])
_RAW = -1


def encode(columns: Mapping[str, Floats]) -> bytes:
    """Columns of one length."""
    layout, planes, rows = [], [], 0
    for name, values in columns.items():
        rows = len(values)
        missing = np.isnan(values)
        decimals, first, words = _to_words(values[~missing])
        width = (int(words.max(initial=0)).bit_length() + 7) // 8
        layout.append([name, len(words), decimals, first, width])
        if len(words) < rows:
            planes.append(np.packbits(missing).tobytes())
        planes.append(words.astype("<u8").view(np.uint8).reshape(-1, 8)[:, :width].T.tobytes())
    header = json.dumps(
        {"version": 1, "rows": rows, "columns": layout}, separators=(",", ":")
    ).encode()
    return len(header).to_bytes(4, "little") + header + zlib.compress(b"".join(planes))


def decode(chunk: bytes) -> dict[str, Floats]:
    start = 4 + int.from_bytes(chunk[:4], "little")
    header = json.loads(chunk[4:start])
    body = np.frombuffer(zlib.decompress(chunk[start:]), np.uint8)
    rows, columns = header["rows"], {}
    for name, count, decimals, first, width in header["columns"]:
        mask_bytes = (rows + 7) // 8 if count < rows else 0
        mask, planes = body[:mask_bytes], body[mask_bytes : mask_bytes + count * width]
        body = body[mask_bytes + count * width :]
        values = _from_planes(planes.reshape(width, count), decimals, first)
        if mask_bytes:
            columns[name] = np.full(rows, np.nan)
            columns[name][np.unpackbits(mask, count=rows) == 0] = values
        else:
            columns[name] = values
    return columns


def _to_words(values: Floats) -> tuple[int, int, NDArray[np.uint64]]:
    largest = float(np.abs(values).max(initial=0))
    if not largest:
        return 0, 0, np.zeros(len(values), np.uint64)
    usable = _SCALES[: sum(largest * scale < 2**52 for scale in _SCALES[:, 0].tolist())]
    some = values[:: len(values) // 16 + 1]  # they rule out most scales at once
    for decimals in (np.rint(some * usable) / usable == some).all(axis=1).nonzero()[0].tolist():
        scale = 10.0**decimals
        whole = np.rint(values * scale)
        if (whole / scale == values).all():
            integers = whole.astype(np.int64)
            steps = np.zeros(len(integers), np.int64)
            steps[1:] = integers[1:] - integers[:-1]
            first = int(integers[0])
            return decimals, first, ((steps << 1) ^ (steps >> 63)).view(np.uint64)
    return _RAW, 0, np.ascontiguousarray(values).view(np.uint64)


def _from_planes(planes: NDArray[np.uint8], decimals: int, first: int) -> Floats:
    width, count = planes.shape
    if not width:
        return np.full(count, 0.0 if decimals == _RAW else first / 10.0**decimals)
    stacked = np.zeros((count, 8), np.uint8)
    for index, plane in enumerate(planes):
        stacked[:, index] = plane
    if decimals == _RAW:
        return stacked.view("<f8")[:, 0]
    words = stacked.view("<i8")[:, 0]
    steps = (words >> 1) ^ -(words & 1)
    steps[0] = first
    values: Floats = np.cumsum(steps) / 10.0**decimals
    return values
