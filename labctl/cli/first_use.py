"""Say at once that the cell model has yet to be compiled. numba would take a second to say so."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

NOTICE = (
    "The cell model must first be compiled, which takes about ten seconds. "
    "That happens only once after labctl is installed or upgraded."
)
_NEED_THE_MODEL = ("check", "simulate", "run", "submit", "sim", "demo")


def will_compile(words: Sequence[str]) -> bool:
    """`words` are those of the command line."""
    if not words or words[0] not in _NEED_THE_MODEL or "--help" in words:
        return False
    library = find_spec("labctl.sim_instruments")
    with suppress(OSError):  # a notice is not worth an error
        if library and library.origin:
            return not is_compiled(Path(library.origin).with_name("kernel.py"), "advance")
    return False


def is_compiled(source: Path, function: str) -> bool:
    """Older versions of numba know a source by its time, and newer ones by its hash."""
    import hashlib

    name = f"{source.stem}.{function}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    digest = hashlib.sha256(source.read_bytes()).digest()
    return any(
        index.stat().st_mtime >= source.stat().st_mtime or digest in index.read_bytes()
        for folder in _cache_folders(source.parent)
        for index in folder.glob(name)
    )


def _cache_folders(package: Path) -> Iterator[Path]:
    """Beside the source or, where that cannot be written, in the user's cache on each system."""
    import hashlib

    own = f"{package.name}_{hashlib.sha1(str(package).encode(), usedforsecurity=False).hexdigest()}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, own)
        return
    yield package / "__pycache__"
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (it does not raise where there is none)
    yield Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache", "numba", own)
    yield home / "Library/Caches/numba" / own
    yield Path(os.environ.get("LOCALAPPDATA") or home, "numba/Cache", own)
