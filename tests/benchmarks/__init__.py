"""`make bench`. Each module here with a `TITLE` and a `run()` is a benchmark.

`run()` yields a `Figure` for each thing that it measured, or the `Race` that `races.race` gives.
"""
