"""A sweep from its start to its summary."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from hgqga import checks, files, parallel
from hgqga.cli import arguments, build, launch, slurm, terminal
from hgqga.cli.job import DONE, DRY_RUN, FILE, NOT_STARTED, OUT_OF_TIME, Job, resume_command
from hgqga.cli.sweep import listing, outcomes
from hgqga.cli.sweep.listing import ListedJob
from hgqga.cli.sweep.outcomes import Outcome, Standings
from hgqga.cli.terminal import show, warn
from hgqga.studies.statistics import Sample
from hgqga.studies.trial import DEFAULT_RECHECKS
from hgqga.tables import Table

# What ends a sweep: its table, its best setting, `sweep.csv` and `report.html`.


_FILE_ONLY = ("x", "error", "folder", "q1", "q3")  # too wide for a terminal
_OF_EVERY_JOB = ("status", "seed", "runs", "fun", "mean", "nfev", "x", "error")
_COUNTS = ("failed", "infeasible")  # of runs


def conclude(folder: Path, entries: Sequence[ListedJob], report: bool | None) -> None:
    """Print and write the summary. With `report` None, there is a report if a job asks for one."""
    standings = Standings(outcomes.of(entries))
    records = [_record(job) for job in standings.jobs]
    _write_csv(folder, records)
    table = _narrowed(_table(records), standings.swept)
    errors = [f"Job {record['job']}: {record['error']}" for record in records if "error" in record]
    show()
    show(replace(table, note="\n".join([table.note, *errors]).strip()), *standings.winners)
    if standings.verdict:
        show("\n" + "\n".join(f"{name}: {text}" for name, text in standings.verdict.items()))
    show(f"\nOutput: {folder / 'sweep.csv'}")
    if report is None:
        report = any(entry.job.config["report"] for entry in entries if entry.job.status != DRY_RUN)
    if report:
        from hgqga.cli.sweep.report import write  # late: it loads matplotlib

        write(folder, standings, table)
        show(f"Report: {folder / 'report.html'}")


def _record(job: Outcome) -> dict[str, Any]:
    entry, runs = job.entry, job.runs
    found = {**entry.job.outcome, **(_described(runs.sample) if runs else {})}
    found = {key: value for key, value in found.items() if key not in job.columns}
    return {"job": entry.name, **job.columns, **found, "folder": str(entry.job.folder)}


def _described(sample: Sample) -> dict[str, Any]:
    found = {"mean": sample.mean, "median": sample.median}
    found |= {key: count for key in _COUNTS if (count := getattr(sample, key))}
    return {**found, "spread": sample.sd, "q1": sample.quantile(0.25), "q3": sample.quantile(0.75)}


def _write_csv(folder: Path, records: Sequence[dict[str, Any]]) -> None:
    """Statistics and headline results follow the folder, so that no other column moves."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    first = keys[: keys.index("status")]
    first += [key for key in keys if key in (*_OF_EVERY_JOB, "folder") and key not in first]
    if not any(record.get("spread") is not None for record in records) and "mean" in first:
        first.remove("mean")
    header = first + [key for key in keys if key not in first]
    files.write_records(folder / "sweep.csv", [{k: r.get(k) for k in header} for r in records])


def _table(records: Sequence[dict[str, Any]]) -> Table:
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if key not in _FILE_ONLY]
    header = [key for key in header if any(record.get(key) is not None for record in records)]
    if "spread" not in header and "fun" in header:  # one run is its own mean
        header = [key for key in header if key not in ("mean", "median")]
    header.sort(key=lambda key: key == "nfev")
    for key in _COUNTS[::-1]:  # whichever job first had such a run
        if key in header and "median" in header:
            header.remove(key)
            header.insert(header.index("median") + 1, key)
    rows = [[record.get(key) for key in header] for record in records]
    return Table("Sweep", header, rows)


def _narrowed(table: Table, swept: Sequence[str]) -> Table:
    """What every job shares is said once, and fresh seeds are left to the files."""
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    shared = []
    for key in ("problem", "algorithm", "backend", "seed"):
        values = {str(value) for value in columns.get(key, ()) if value is not None}
        if key not in swept and (len(values) == 1 or key == "seed"):
            columns.pop(key, None)
            shared += [f"{key} {value}" for value in values if len(values) == 1]
    note = f"Every job has {', '.join(shared)}." * bool(shared)
    rows = list(zip(*columns.values(), strict=True))
    return Table(table.title, list(columns), rows, note)


# A sweep from its start to its summary.


_PARAMS = re.compile(r"\+{0,2}hydra\.sweeper\.params(?:\.([\w./]+))?=(.*)", re.DOTALL)


def with_typed_params(typed: Sequence[str]) -> list[str]:
    """The command with its `hydra.sweeper.params` as the plain overrides that they stand for.

    >>> with_typed_params(["-m", "+hydra.sweeper.params={seed: '1,2'}"])
    ['seed=1,2', '-m']
    """
    if not {"-m", "--multirun"} & set(typed):
        return list(typed)
    params, others = [], []
    for argument in typed:
        if (found := _PARAMS.fullmatch(argument)) and found[1]:
            params.append(f"{found[1]}={arguments.unquoted(found[2])}")
        elif found and found[2].startswith("{"):
            mapping: Any = OverridesParser.create().parse_overrides([argument])[0].value()
            params += [f"{key}={value}" for key, value in mapping.items()]
        else:
            others.append(argument)
    return [*arguments.checked(params), *others]


def run(multirun: launch.Multirun, typed: Sequence[str]) -> None:
    """List the jobs, launch them, and sum them up. `typed` is the command as the user gave it."""
    folder, losses, hint = multirun.folder, multirun.losses, multirun.launcher_overrides
    slurm.wait_for_earlier_jobs(folder)
    if not listing.has_basic_sweeper(multirun.config):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / listing.FILE).unlink(missing_ok=True)
        OmegaConf.save(multirun.config, folder / listing.HYDRA_FILE)  # not every plugin does
        with concluded(folder, losses, hint, are_in_order=False):
            multirun.launch(_task_overrides(multirun), launch.run_job)
        return
    if not hint and OmegaConf.select(multirun.config, "report", throw_on_resolution_failure=False):
        parallel.preload("hgqga.reports.run")  # while Hydra composes the jobs
    overrides = _overrides(multirun, typed)
    listed = _listed(multirun, overrides)
    if _needs_rechecks(listed):
        overrides = [*overrides, f"++task.rechecks={DEFAULT_RECHECKS}"]
        listed = _listed(multirun, overrides)
    jobs = [each.job for each in listed]
    for job in jobs:
        job.claim_folder()
    repeated = [job for job in jobs if job.former]
    if repeated and all(job.is_dry for job in jobs):
        look_at(jobs)
        return
    check(repeated, elsewhere=bool(hint))
    slurm.forget(folder)
    for job in jobs:
        if job.former is None:  # an earlier sweep's outcome is not this job's
            (job.folder / FILE).unlink(missing_ok=True)
    task = functools.partial(launch.run_job, sweep=listing.write(folder, listed))
    with concluded(folder, losses, hint):
        multirun.launch([*overrides, "hydra.sweeper.params=null"], task)


def _listed(multirun: launch.Multirun, overrides: Sequence[str]) -> list[listing.ListedJob]:
    combinations = listing.combinations(multirun, overrides)
    return [listing.composed(multirun, *each) for each in enumerate(combinations)]


def _needs_rechecks(listed: Sequence[listing.ListedJob]) -> bool:
    """Whether settings are compared, one of which expects noise, and the user has set no number."""
    configs = [each.job.config for each in listed if each.job.config["task"]["name"] == "optimize"]
    is_set = any(config["task"].get("rechecks") is not None for config in configs)
    if is_set or not outcomes.setting_keys(outcomes.swept_keys(listed)):
        return False
    for config in configs:
        with suppress(Exception):  # the job itself reports a bad setting
            if build.build_algorithm(config["algorithm"]).expects_noise:
                return True
    return False


def _task_overrides(multirun: launch.Multirun) -> list[str]:
    overrides: Any = OmegaConf.to_container(multirun.config.hydra.overrides.task)  # unresolved
    return list(overrides)


def _overrides(multirun: launch.Multirun, typed: Sequence[str]) -> list[str]:
    """The sweep's overrides. Those of `hydra.sweeper.params` are read as if they were typed."""
    about = multirun.config.hydra
    params = [f"{key}={value}" for key, value in (about.sweeper.params or {}).items()]
    if params:
        try:
            spelt = arguments.for_hydra([*arguments.checked(params), *typed, "-m"])
            return [each for each in spelt if arguments.is_for_job(each)]
        except checks.BadValue:
            if not about.searchpath:  # where only Hydra looks
                raise
    return [*params, *_task_overrides(multirun)]


def check(jobs: Sequence[Job], elsewhere: bool) -> None:
    """Refuse to resume any of these jobs, if one of them cannot go on.

    A job that has never been able to start holds up no other. Jobs that are to run `elsewhere`
    may need what this machine lacks.
    """
    for job in jobs:
        if (refusal := job.refusal()) is None:
            continue
        assert job.former is not None
        is_stuck = job.former.has_begun and not elsewhere
        if job.has_lost_code or is_stuck or job.former.changed({}).refusal() is None:
            if len(jobs) > 1:
                refusal.add_note(f"That is the job in {job.folder}, and none has been resumed")
            raise refusal


def look_at(jobs: Sequence[Job]) -> None:
    """Print the plans of dry jobs, and write nothing."""
    for job in jobs:
        show(f"Job {job.folder.name}")
        replace(job, former=job.former or job).run()


@contextmanager
def concluded(
    folder: Path,
    losses: Mapping[int, Mapping[str, str]],
    overrides: Sequence[str],
    report: bool | None = None,
    are_in_order: bool = True,
) -> Iterator[None]:
    """Sum a sweep up however its jobs end, and fail if any is neither done nor out of time.

    `losses` are by a job's place in the sweep, which says which job it is only if the jobs that are
    found `are_in_order`, with none missing. `overrides` belong in the command that resumes it.
    """
    failure: BaseException | None = None
    with parallel.background():  # one job's report is drawn while the next job runs
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        listed = listing.current(folder, listing.planned(folder))
        jobs = [each.job for each in listed]
        for number, job in enumerate(jobs):
            if number in losses and are_in_order:
                job.outcome = dict(losses[number])
        interrupted = isinstance(failure, KeyboardInterrupt)
        if failure and all(job.status == NOT_STARTED for job in jobs):
            if interrupted and jobs:
                warn(f"To go on: {resume_command(folder, *overrides)}")
            raise failure
        if jobs:
            conclude(folder, listed, False if interrupted else report)
    left = sum(job.status not in (DONE, DRY_RUN) for job in jobs)
    if left or losses:
        command = resume_command(folder, *overrides)
        warn(f"{max(left, len(losses))} job(s) of the sweep did not finish. To go on: {command}")
    if failure:
        raise failure
    if losses or left > sum(job.status == OUT_OF_TIME for job in jobs):
        raise terminal.Reported
