"""Self-contained HTML pages: the report of runs, and the figures of one analysis."""

from labctl.reports.analysis_page import write_figures

__all__ = ["write_figures"]
