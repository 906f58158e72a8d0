"""Keep Python itself from holding up a process that has readings to take or to answer."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Objects that come and go with the readings of thousands of channels stay below this, so that only
# garbage in cycles sets the collector off.
NEW_OBJECTS_PER_COLLECTION = 30_000
_BRIEF_TURN_S, _LONG_TURN_S = 0.0005, 0.03


@contextmanager
def short_pauses(few_threads: bool = False, many_threads: bool = False) -> Iterator[None]:
    """A full collection takes a tenth of a second, most of it to look over the loaded libraries.

    A busy thread keeps the interpreter for 5 ms at a time, and one reading asks for it a dozen
    times, so `few_threads` get briefer turns. But every thread that waits wakes at each turn. After
    a stall, `many_threads` would spend all the time on that and never catch up, so theirs are long.
    """
    with ExitStack() as undo:
        if not gc.get_freeze_count():
            gc.freeze()
            undo.callback(gc.unfreeze)
        youngest, *older = gc.get_threshold()
        if 0 < youngest < NEW_OBJECTS_PER_COLLECTION:
            gc.set_threshold(NEW_OBJECTS_PER_COLLECTION, *older)
            undo.callback(gc.set_threshold, youngest, *older)
        if few_threads and (turn_s := sys.getswitchinterval()) > 2 * _BRIEF_TURN_S:
            sys.setswitchinterval(_BRIEF_TURN_S)
            undo.callback(sys.setswitchinterval, turn_s)
        if many_threads and (turn_s := sys.getswitchinterval()) < _LONG_TURN_S / 2:
            sys.setswitchinterval(_LONG_TURN_S)
            undo.callback(sys.setswitchinterval, turn_s)
        yield
