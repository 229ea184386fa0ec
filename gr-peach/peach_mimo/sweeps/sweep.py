"""Running a sweep, from its file to its rows."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from pathlib import Path
from typing import Any

from .. import checks
from ..files.atomic import PathLike, check_output
from ..kernels import parallel
from .journal import Journal
from .plan import Plan, read_plan
from .point import Point, Trial
from .table import Row, check_replaceable, row, save_csv
from .workers import DaskWorkers, LocalWorkers, Workers, release

_MAX_WORKERS = 1024
_QUEUED = 2  # trials for each worker, so that none waits for its next one
_POLL_SECONDS = 1  # between looks at the number of workers, while no trial ends


def sweep(
    settings: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Simulate a scenario over a grid of settings, and return a row of results for each point.

    settings   a TOML file, the name of an example, or the same keys as a dictionary; see docs/sweeps.md
    out        a .csv file for the rows. The plot goes beside it as .png, and each finished trial into
               .trials.jsonl, from which an interrupted sweep resumes. By default nothing is written
    workers    how many processes to start on this machine; by default one for each core
    scheduler  the address of a Dask scheduler, whose workers then run the trials

    A row is a dictionary of the point's settings, and of each metric with its 95% confidence interval. The
    rows do not depend on the workers. A bad setting is refused before any work starts.
    """
    return run_plan(read_plan(settings), out, workers, scheduler)


def run_plan(plan: Plan, out: PathLike | None, workers: int | None, scheduler: str | None) -> list[Row]:
    """`sweep`, for settings that have been read."""
    if workers is not None and scheduler is not None:
        raise ValueError(
            "workers counts processes on this machine, and a scheduler has its own; give only one"
        )
    count = (
        parallel.thread_count() if workers is None else checks.integer("workers", workers, 1, _MAX_WORKERS)
    )
    journal = None
    if out is not None:
        table, picture, trials = (check_output(path, [plan.source]) for path in outputs(out))
        check_replaceable(table)
        journal = Journal(trials, plan, release())
    if not all(point.is_done for point in plan.points):
        count = min(count, sum(point.rule.max_trials for point in plan.points))
        with closing(LocalWorkers(count) if scheduler is None else DaskWorkers(scheduler)) as running:
            _run_trials(plan.points, running, journal)
    rows = [row(plan.scenario, point) for point in plan.points]
    if out is not None:
        from .curves import save_plot  # Matplotlib is slow to import.

        save_csv(table, rows)
        save_plot(picture, plan, rows)
    return rows


def outputs(out: PathLike) -> tuple[Path, Path, Path]:
    """The table, the plot and the journal."""
    table = Path(out)
    if table.suffix.lower() != ".csv":
        raise ValueError(f"the output {table} must end in .csv; the plot goes beside it")
    return table, table.with_suffix(".png"), table.with_suffix(".trials.jsonl")


def _run_trials(points: list[Point], workers: Workers, journal: Journal | None) -> None:
    """Keep the workers busy until all points are done.

    The bar counts `max_trials` for each point, and so jumps when a point stops early.
    """
    from tqdm import tqdm

    def progress(point: Point) -> int:
        return point.rule.max_trials if point.is_done else len(point.trials)

    total, done = sum(point.rule.max_trials for point in points), sum(map(progress, points))
    unfinished = [point for point in points if not point.is_done]
    running: dict[Future[Trial], tuple[Point, int]] = {}
    with tqdm(total=total, initial=done, unit="trial", disable=None, leave=False, smoothing=0) as bar:
        while unfinished:
            count = workers.count()
            bar.set_postfix_str(f"points to go: {len(unfinished)}, workers: {count}")
            while point := _next_point(unfinished, len(running), count):
                number = point.take_number()
                running[workers.submit(point, number)] = point, number
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                point, number = running.pop(future)
                if (trial := workers.result(future)) is None:
                    running[workers.submit(point, number)] = point, number
                elif not point.is_done:
                    if journal:
                        journal.add(point, number, trial)
                    before = progress(point)
                    point.add(number, trial)
                    bar.update(progress(point) - before)
                    if point.is_done:
                        unfinished.remove(point)


def _next_point(points: list[Point], running: int, workers: int) -> Point | None:
    """The point whose next trial is to be submitted now. One that may go unused needs an idle worker."""
    if running >= max(_QUEUED * workers, 1):
        return None
    leads = {}
    for point in points:
        if (lead := point.lead) == 0:
            return point
        if lead is not None:
            leads[point] = lead
    return min(leads, key=leads.__getitem__) if leads and running < workers else None
