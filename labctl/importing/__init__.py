"""Store instruments' files as runs, which are then analysed and reported like any other."""

from labctl.importing.importer import import_files
from labctl.importing.options import ImportOptions
from labctl.importing.watching import watch

__all__ = ["ImportOptions", "import_files", "watch"]
