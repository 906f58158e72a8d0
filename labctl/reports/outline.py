"""A run's protocol, line by line."""

from labctl.protocols import OutlineLine, Program, ProtocolError
from labctl.store import Store


def read_outline(store: Store, run: int) -> list[OutlineLine]:
    """As last amended. An imported run has none."""
    program = store.runs.program(run)
    try:
        return Program.from_json(program).outline() if program else []
    except ProtocolError as error:
        return [OutlineLine(0, f"The protocol cannot be shown. {error}", "", ())]
