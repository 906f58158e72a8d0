"""Self-contained HTML pages: the report of runs, and the figures of one analysis."""

from labctl.reports.analysis_page import write_figures
from labctl.reports.report import write_report

__all__ = ["write_figures", "write_report"]
