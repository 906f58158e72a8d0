"""Read instrument files, and write tables."""

from labctl.files.reading import read
from labctl.files.writing import write_table

__all__ = ["read", "write_table"]
