"""Analysis of each step as it ends, and of whole sources on demand."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from labctl.core.table import Table

_STEPS_WORTH_A_CORE = 500  # in a run's backlog; a process takes most of a second to start


def run_analysis(
    method: str,
    sources: str | int | Path | Sequence[str | int | Path],
    lab: Path,
    /,
    **options: Any,
) -> Table:
    """Do what `labctl analyze` does, in this process.

    Several sources are analysed each by itself, and those that fail are listed in the summary's
    `failed`. They are taken together for a fit, or with `figures=True`.

    Parameters
    ----------
    method : an installed analysis, such as "cycles".
    sources : files, folders, patterns, numbers of runs or `cell:ID`.
    lab : the folder of the lab that holds the runs.
    options : the keywords of the analysis's `analyze`, which may have a `method` of its own.
    """
    from labctl.pipeline.batch.request import Request

    return Request.of(method, sources, options, "keywords").run(Path(lab))


def drain(lab: Path, runs: Collection[int] | None = None, *, second_core: bool = False) -> int:
    """Analyse every queued step here and now, and return how many there were.

    `runs` limits that to these runs, and the earlier runs of their cells, which they start from.
    With `second_core`, a long backlog may spawn a process to help.
    """
    from labctl.core.store import Store
    from labctl.pipeline.analysis_worker import AnalysisWorker
    from labctl.pipeline.inheritance import runs_before

    with Store.open(lab) as store, ExitStack() as stack:
        if runs is not None:
            starting = [run for run in runs if store.results.waiting(run).get(run) == 1]
            runs = sorted({*runs, *(each for run in starting for each in runs_before(store, run))})
        helped = {}
        if second_core and runs and store.results.backlog(runs[-1]) >= _STEPS_WORTH_A_CORE:
            from labctl.pipeline.foresight import Foresight

            helped[runs[-1]] = stack.enter_context(closing(Foresight()))
        worker, total = AnalysisWorker(store), 0
        while done := sum(
            worker.finish(run, helped.pop(run, None))
            for run in (store.results.waiting() if runs is None else runs)
        ):
            total += done
        return total
