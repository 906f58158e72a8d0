"""Read instruments' files, and write tables."""

from labctl.files.column_map import ColumnMap
from labctl.files.exporting import export, frame
from labctl.files.reading import FileRecording, read
from labctl.files.summary import inspect
from labctl.files.writing import write_table

__all__ = ["ColumnMap", "FileRecording", "export", "frame", "inspect", "read", "write_table"]
