import pytest

from labctl.protocols import ProtocolError
from labctl.protocols.text import decode, detect_encoding, read_text

WESTERN = "name: Größe – Prüfung\nto: 25 °C, ±5 µA\n"
KOREAN = "name: 용량 시험\nto: 25 ℃\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((text, encoding) for text in (WESTERN, KOREAN) for encoding in UNICODE),
        (WESTERN, "cp1252"),
        (KOREAN, "cp949"),
        ("to: 25 °C\n", "cp1252"),  # also valid cp949
        ("to: 25 °C\n", "cp949"),
        ("café", "cp1252"),  # also UTF-8 that is cut short
    ],
)
def test_every_way_of_saving_gives_the_same_text(text, encoding, newline):
    assert decode(text.replace("\n", newline).encode(encoding), "f") == text


def test_a_stray_byte_does_not_garble_the_rest():
    assert decode("25 °C, 5 µA, ".encode() + b"caf\xe9\n", "f") == "25 °C, 5 µA, café\n"


def test_the_head_of_a_file_may_end_inside_a_character():
    assert detect_encoding("용량 시험".encode()[:-1]) == "utf-8"


def test_binary_data_is_refused():
    with pytest.raises(ProtocolError, match="not a text file"):
        decode(b"PK\x03\x04\0\0\0\0\x08\0\0\0abc", "f")


def test_unreadable_and_oversized_files_are_named(tmp_path):
    (tmp_path / "big").write_text("x" * 11)
    assert read_text(tmp_path / "big", 11) == "x" * 11
    for name, words in (("big", "limit of 10 bytes"), ("gone", "cannot be read"), (".", "regular")):
        with pytest.raises(ProtocolError, match=words):
            read_text(tmp_path / name, 10)
