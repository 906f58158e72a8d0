"""Turn what a user typed, a file or a run, into measurements."""

from pathlib import Path

from labctl.errors import InputError
from labctl.recording import Recording


def load(source: str | int | Path, lab: str | Path = ".") -> Recording:
    """Read an instrument file, or a run of `lab` by its number."""
    if not isinstance(source, int) and Path(source).exists():
        from labctl.files import read

        return read(Path(source))
    if not str(source).isdecimal():
        raise InputError(f"{source}: no such file. Give a file, or a run's number from `status`.")
    from labctl.store import Store

    with Store.open(Path(lab)) as store:
        return store.recording(int(str(source)))
