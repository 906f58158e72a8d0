"""Work through many sources, on this computer's cores or on a Dask cluster."""

from typing import TYPE_CHECKING

from labctl.pipeline.batch.workers import Workers

if TYPE_CHECKING:
    from labctl.pipeline.batch.analyses import analyze_each

__all__ = ["Workers", "analyze_each"]


def __getattr__(name: str) -> object:
    """A worker that reads no file should not wait for Polars."""
    if name != "analyze_each":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from labctl.pipeline.batch.analyses import analyze_each

    return analyze_each
