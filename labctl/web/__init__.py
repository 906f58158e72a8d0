"""The dashboard and its JSON API. Importing this loads no web framework."""

from labctl.web.benches import bench_status, fetch_status
from labctl.web.launcher import Dashboard, launch

__all__ = ["Dashboard", "bench_status", "fetch_status", "launch"]
