"""Links to build a driver on. Each has a deadline, and closes rather than risk a stale reply.

`ModbusLink` is in `links.modbus`, so that only its users pay for importing pymodbus.
"""

from .address import network_address
from .link import Link
from .parsing import flag, integer, number, one_of
from .ports import SocketPort
from .scpi import ScpiLink
from .text import TextLink, TextOptions

__all__ = [
    "Link",
    "ScpiLink",
    "SocketPort",
    "TextLink",
    "TextOptions",
    "flag",
    "integer",
    "network_address",
    "number",
    "one_of",
]
