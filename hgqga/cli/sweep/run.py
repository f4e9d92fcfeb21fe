"""Runs a sweep from its start to its summary: the printed table, `sweep.csv` and `report.html`."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from hgqga import checks, files, parallel
from hgqga.cli import arguments, build, launch, slurm, terminal
from hgqga.cli.job import DONE, DRY_RUN, JOB_FILE, NOT_STARTED, OUT_OF_TIME, Job, resume_command
from hgqga.cli.sweep import listing, outcomes
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.sweep.outcomes import Outcome
from hgqga.cli.terminal import show, warn
from hgqga.studies.statistics import Sample
from hgqga.studies.sweep import Sweep, setting_keys
from hgqga.studies.trial import DEFAULT_RECHECKS
from hgqga.tables import Table

_CSV_ONLY_COLUMNS = ("x", "error", "folder", "q1", "q3")  # too wide for a terminal
_BASIC_COLUMNS = ("status", "seed", "runs", "fun", "mean", "nfev", "x", "error", "folder")
_RUN_COUNT_COLUMNS = ("failed", "infeasible")


def run_sweep(multirun: launch.Multirun, command: Sequence[str]) -> None:
    """List a sweep's jobs, launch them and summarise them. `command` is what the user typed."""
    folder, launcher_overrides = multirun.folder, multirun.launcher_overrides
    slurm.wait_for_earlier_jobs(folder)
    if not listing.has_basic_sweeper(multirun.config):
        _run_with_sweeper_plugin(multirun)
        return
    has_report = OmegaConf.select(multirun.config, "report", throw_on_resolution_failure=False)
    if has_report and not launcher_overrides:
        parallel.preload("hgqga.reports.run")  # while Hydra composes the jobs

    overrides = _all_overrides(multirun, command)
    plan = listing.plan_jobs(multirun, overrides)
    if _needs_rechecks(plan):
        overrides = [*overrides, f"++task.rechecks={DEFAULT_RECHECKS}"]
        plan = listing.plan_jobs(multirun, overrides)

    jobs = [entry.job for entry in plan]
    for job in jobs:
        job.claim_folder()
    resumed_jobs = [job for job in jobs if job.former]
    if resumed_jobs and all(job.is_dry_run for job in jobs):
        print_plans(jobs)
        return
    check_resumable(resumed_jobs, runs_elsewhere=bool(launcher_overrides))

    slurm.forget_job_ids(folder)
    for job in jobs:
        if job.former is None:  # an earlier sweep's outcome is not this job's
            (job.folder / JOB_FILE).unlink(missing_ok=True)
    run_job = functools.partial(launch.run_job, sweep_inputs=listing.write_plan(folder, plan))
    with summarising(folder, multirun.lost_jobs, launcher_overrides):
        multirun.launch([*overrides, "hydra.sweeper.params=null"], run_job)


def _run_with_sweeper_plugin(multirun: launch.Multirun) -> None:
    """Run a sweep whose jobs cannot be listed in advance, since a plugin chooses them."""
    folder = multirun.folder
    folder.mkdir(parents=True, exist_ok=True)
    (folder / listing.SWEEP_FILE).unlink(missing_ok=True)
    OmegaConf.save(multirun.config, folder / listing.HYDRA_FILE)  # not every plugin does
    with summarising(folder, multirun.lost_jobs, multirun.launcher_overrides, has_order=False):
        multirun.launch(_job_overrides(multirun), launch.run_job)


def _job_overrides(multirun: launch.Multirun) -> list[str]:
    overrides: Any = OmegaConf.to_container(multirun.config.hydra.overrides.task)  # unresolved
    return list(overrides)


def _all_overrides(multirun: launch.Multirun, command: Sequence[str]) -> list[str]:
    """Return the sweep's overrides, with those of `hydra.sweeper.params` read as if typed."""
    hydra_config = multirun.config.hydra
    params = [f"{key}={value}" for key, value in (hydra_config.sweeper.params or {}).items()]
    if params:
        try:
            spelt = arguments.for_hydra([*arguments.clean(params), *command, "-m"])
            return [argument for argument in spelt if arguments.is_job_override(argument)]
        except checks.BadValue:
            if not hydra_config.searchpath:  # a name may be there, where only Hydra looks
                raise
    return [*params, *_job_overrides(multirun)]


def _needs_rechecks(plan: Sequence[ListedJob]) -> bool:
    """Return True if the sweep must evaluate each run's best point afresh, to compare fairly.

    That is so if some job's algorithm is set to `noisy`, and the user has not set `task.rechecks`.
    """
    configs = [entry.job.config for entry in plan if entry.job.config["task"]["name"] == "optimize"]
    is_set = any(config["task"].get("rechecks") is not None for config in configs)
    if is_set or not setting_keys(outcomes.swept_keys(plan)):
        return False
    for config in configs:
        with suppress(Exception):  # the job itself reports a bad setting
            if build.build_algorithm(config["algorithm"]).expects_noise:
                return True
    return False


def check_resumable(jobs: Sequence[Job], runs_elsewhere: bool) -> None:
    """Check that all these jobs can resume, before any of them does. Raise if one cannot.

    Two kinds of failure are ignored. One is that of a job which has never been able to start. The
    other, with `runs_elsewhere`, is a failure that may be due only to this machine.
    """
    for job in jobs:
        if (error := job.find_start_error()) is None:
            continue
        assert job.former is not None
        is_stuck = job.former.has_begun() and not runs_elsewhere
        if (
            job.has_lost_code()
            or is_stuck
            or job.former.with_changes({}).find_start_error() is None  # the changes are at fault
        ):
            if len(jobs) > 1:
                error.add_note(f"That is the job in {job.folder}, and none has been resumed")
            raise error


def print_plans(jobs: Sequence[Job]) -> None:
    """Print the plan of each job, which must be a dry run, without writing any file."""
    for job in jobs:
        show(f"Job {job.folder.name}")
        replace(job, former=job.former or job).run()


# The summary.


@contextmanager
def summarising(
    folder: Path,
    lost_jobs: Mapping[int, Mapping[str, str]],
    launcher_overrides: Sequence[str],
    report: bool | None = None,
    has_order: bool = True,
) -> Iterator[None]:
    """Summarise a sweep after the block that runs its jobs, however that block ends.

    Then raise if any job has failed or is unfinished, unless `max_time` stopped it.

    Args:
        folder: The sweep's folder.
        lost_jobs: The outcomes of jobs that left no result, by index. The block fills this in.
        launcher_overrides: Overrides to include in the printed command that resumes the sweep.
        report: Whether to write a report. With None, one is written if any job asks for its own.
        has_order: False if the sweep has no list of jobs, so that an index identifies no job.
    """
    failure: BaseException | None = None
    with parallel.background():  # one job's report is drawn while the next job runs
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        entries = listing.current_jobs(folder, listing.read_plan(folder))
        jobs = [entry.job for entry in entries]
        for index, job in enumerate(jobs):
            if has_order and index in lost_jobs:
                job.outcome = dict(lost_jobs[index])
        is_interrupted = isinstance(failure, KeyboardInterrupt)
        if failure and all(job.status == NOT_STARTED for job in jobs):
            if is_interrupted and jobs:
                warn(f"To go on: {resume_command(folder, *launcher_overrides)}")
            raise failure
        if jobs:
            _summarise(folder, entries, False if is_interrupted else report)
    unfinished = sum(job.status not in (DONE, DRY_RUN) for job in jobs)
    if count := max(unfinished, len(lost_jobs)):
        command = resume_command(folder, *launcher_overrides)
        warn(f"{count} job(s) of the sweep did not finish. To go on: {command}")
    if failure:
        raise failure
    if lost_jobs or unfinished > sum(job.status == OUT_OF_TIME for job in jobs):
        raise terminal.AlreadyReported


def _summarise(folder: Path, entries: Sequence[ListedJob], report: bool | None) -> None:
    """Print the table of jobs and the verdict, and write `sweep.csv` and any report."""
    jobs = outcomes.read_outcomes(entries)
    sweep = Sweep(jobs)
    records = [_record(job) for job in jobs]
    _write_csv(folder, records)
    table = _without_shared_columns(_job_table(records), sweep.swept_keys)
    errors = [f"Job {record['job']}: {record['error']}" for record in records if "error" in record]
    show()
    show(replace(table, note="\n".join([table.note, *errors]).strip()), *sweep.winners)
    if sweep.verdict:
        show("\n" + "\n".join(f"{name}: {text}" for name, text in sweep.verdict.items()))
    show(f"\nOutput: {folder / 'sweep.csv'}")
    if report is None:
        report = any(entry.job.config["report"] for entry in entries if entry.job.status != DRY_RUN)
    if report:
        outcomes.write_report(folder, sweep, jobs, table)
        show(f"Report: {folder / 'report.html'}")


def _record(outcome: Outcome) -> dict[str, Any]:
    """Return a job's row of the sweep's table, by column."""
    job = outcome.entry.job
    results = {**job.outcome, **(_statistics(outcome.runs.sample) if outcome.runs else {})}
    results = {key: value for key, value in results.items() if key not in outcome.columns}
    return {"job": outcome.entry.name, **outcome.columns, **results, "folder": str(job.folder)}


def _statistics(sample: Sample) -> dict[str, Any]:
    return {
        "mean": sample.mean,
        "median": sample.median,
        **{key: count for key in _RUN_COUNT_COLUMNS if (count := getattr(sample, key))},
        "spread": sample.sd,
        "q1": sample.quantile(0.25),
        "q3": sample.quantile(0.75),
    }


def _write_csv(folder: Path, records: Sequence[dict[str, Any]]) -> None:
    """Write `sweep.csv`. Optional columns come last, so that the basic ones keep their places."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    first = keys[: keys.index("status")]
    first += [key for key in keys if key in _BASIC_COLUMNS and key not in first]
    if "mean" in first and all(record.get("spread") is None for record in records):
        first.remove("mean")
    header = first + [key for key in keys if key not in first]
    rows = [{key: record.get(key) for key in header} for record in records]
    files.write_records(folder / "sweep.csv", rows)


def _job_table(records: Sequence[dict[str, Any]]) -> Table:
    """Return a table with a row for each job, leaving out the wide and the empty columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if key not in _CSV_ONLY_COLUMNS]
    header = [key for key in header if any(record.get(key) is not None for record in records)]
    if "spread" not in header and "fun" in header:  # one run is its own mean
        header = [key for key in header if key not in ("mean", "median")]
    header.sort(key=lambda key: key == "nfev")  # it goes last
    for key in reversed(_RUN_COUNT_COLUMNS):  # they follow the median, whichever job has them
        if key in header and "median" in header:
            header.remove(key)
            header.insert(header.index("median") + 1, key)
    rows = [[record.get(key) for key in header] for record in records]
    return Table("Sweep", header, rows)


def _without_shared_columns(table: Table, swept_keys: Sequence[str]) -> Table:
    """Move the columns in which all jobs agree into a note below the table.

    If `seed` was not swept and each job drew its own, that column is dropped.
    """
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    shared = []
    for key in ("problem", "algorithm", "backend", "seed"):
        values = {str(value) for value in columns.get(key, ()) if value is not None}
        if key not in swept_keys and len(values) == 1:
            shared.append(f"{key} {values.pop()}")
            del columns[key]
        elif key not in swept_keys and key == "seed":
            columns.pop(key, None)
    note = f"Every job has {', '.join(shared)}." if shared else ""
    rows = list(zip(*columns.values(), strict=True))
    return Table(table.title, list(columns), rows, note)
