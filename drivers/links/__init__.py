"""Links to build a driver on. Each has a deadline, and closes rather than risk a stale reply.

`ModbusLink` is in `links.modbus`, so that only its users pay for importing pymodbus.
"""

from .link import Link
from .scpi import ScpiLink, flag, integer, number
from .text import TextLink, TextOptions

__all__ = ["Link", "ScpiLink", "TextLink", "TextOptions", "flag", "integer", "number"]
