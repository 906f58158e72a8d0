"""Text files as people save them: any common encoding, any line ending."""

import codecs
import re
from pathlib import Path

from .errors import ProtocolError, quoted, refusal

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
_DOUBLE_BYTE = re.compile(rb"[\x81-\xfe].", re.DOTALL)
_EVERYDAY_KOREAN = re.compile(rb"[\xa1-\xa8\xb0-\xc8][\xa1-\xfe]")  # symbols and common Hangul
_STRAY = re.compile("[\udc80-\udcff]")
_MOST_PAIRS_WEIGHED = 2000
_GUESSES = {"cp1252": "Windows-1252", "cp949": "Korean cp949"}
_DOUBTFUL = re.compile("[^\x00-\x7f\xa0°µ±℃]")  # other code pages agree on the signs of units


def detect_encoding(data: bytes) -> str:
    """The codec of `data`, which may be only the head of a file."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SAMPLE_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii() or _reads_as(data, "utf-8"):
        return "utf-8"
    return "cp949" if _reads_as(data, "cp949") and _looks_korean(data) else "cp1252"


def _reads_as(data: bytes, encoding: str) -> bool:
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:
        return False
    # A character cut by the end of the data is forgiven, unless it is the only evidence.
    return not text.isascii() or data[-1] < 0x80


def _looks_korean(data: bytes) -> bool:
    """Western text such as "°C" is valid cp949 too, but only as syllables that nobody uses."""
    everyday = seen = 0
    for seen, pair in enumerate(_DOUBLE_BYTE.finditer(data), 1):
        everyday += _EVERYDAY_KOREAN.fullmatch(pair[0]) is not None
        if seen == _MOST_PAIRS_WEIGHED:
            break
    return everyday > seen / 2


def _western(data: bytes) -> str:
    """cp1252, or UTF-8 into which an editor has let a few cp1252 bytes."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) < 2 * strays:
        return data.decode("cp1252", "replace")  # Windows has five bytes that Python's lacks
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def decode(data: bytes, place: str) -> str:
    """`data` as text with "\\n" line ends and no byte-order mark."""
    encoding = detect_encoding(data)
    if encoding == "cp1252":
        data, encoding = _western(data).encode(), "utf-8"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError as error:
        message = f"The file starts as {encoding} text, but byte {error.start} is not."
        raise refusal(place, message, "Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise refusal(place, "This is not a text file.", "Save it as plain text, in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(
    path: Path | str, most_bytes: int, place: str | None = None, notes: list[str] | None = None
) -> str:
    """The text of a file of at most `most_bytes`. Errors call it `place`, or else its path.

    `notes` is told when letters rest on a guess at the code page.
    """
    path = Path(path)
    place = place or str(path)
    try:
        if path.exists() and not path.is_file():
            raise refusal(place, "This is not a regular file.", "Give the path of a text file.")
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refusal(place, f"The file cannot be read: {reason}.", "Check its path.") from None
    if len(data) > most_bytes:
        raise too_large(place, most_bytes)
    text = decode(data, place)
    guess = _GUESSES.get(detect_encoding(data)) if notes is not None else None
    if notes is not None and guess and (doubtful := _DOUBTFUL.search(text)):
        line = text.count("\n", 0, doubtful.start())
        shown = quoted(text.split("\n")[line].strip())
        notes.append(
            f"{place}:{line + 1}: The file is not UTF-8, and as {guess} this line reads {shown}. "
            "If that is wrong, save the file as UTF-8."
        )
    return text


def too_large(place: str, most_bytes: int) -> ProtocolError:
    message = f"The file is larger than the limit of {most_bytes:,} bytes."
    return refusal(place, message, "Check that it is the right file, or split it.")
