"""A job: one task with one configuration, run in its own output folder.

The folder's `job.json` holds the configuration and the outcome, and `hgqga.log` holds the log.
"""

import io
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, chdir, closing, contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hgqga import checks, files, seeds
from hgqga.cli import changes, conf, slurm, tasks, terminal
from hgqga.cli.build import journal_paths
from hgqga.cli.inputs import Inputs, warn_of_unrecorded_edits
from hgqga.cli.terminal import warn
from hgqga.engine.runner import DryRun, OutOfTime, Runner
from hgqga.evaluation import EvaluationOptions
from hgqga.journal import JournalError
from hgqga.system import shell_word

JOB_FILE = "job.json"
# A job's statuses.
NOT_STARTED, UNFINISHED = "not started", "unfinished"
DONE, FAILED, DRY_RUN, OUT_OF_TIME = "done", "failed", "dry run", "out of time"

log = logging.getLogger("hgqga")


class _ChecksPassed(Exception):
    """The signal that ends a trial start of a job, once all its checks have passed."""


@dataclass
class Job:
    """One task with its configuration, its output folder and its outcome so far.

    Attributes:
        folder: The output folder.
        config: The composed configuration. Its relative paths start in `cwd`.
        cwd: The folder in which the job was first started.
        overrides: The overrides from which Hydra composed `config`.
        inputs: The record of the user's files.
        outcome: The `status`, and any results or `error` that a sweep's table shows.
        former: The job as the folder holds it, if this one resumes it. A resuming job writes
            nothing until it has passed all its checks.
    """

    folder: Path
    config: dict[str, Any]
    cwd: Path
    overrides: list[str]
    inputs: Inputs
    outcome: dict[str, Any] = field(default_factory=lambda: {"status": UNFINISHED})
    former: "Job | None" = field(default=None, repr=False)

    @classmethod
    def load(cls, folder: Path) -> "Job":
        """Read the job from a folder's `job.json`."""
        saved = files.read_json(folder / JOB_FILE)
        config, cwd = conf.with_defaults(saved["config"]), Path(saved["cwd"])
        inputs = Inputs.from_plain(saved.get("inputs"), folder)
        return cls(folder, config, cwd, saved["overrides"], inputs, saved["outcome"])

    def save(self) -> None:
        """Write `job.json`, after drawing a seed if there is none and recording the inputs."""
        self.config["seed"] = self._seed()
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.in_cwd():
            self.inputs.record(self.config)
        content = {
            "cwd": str(self.cwd),
            "overrides": self.overrides,
            "config": self.config,
            "inputs": self.inputs.to_plain(self.folder),
            "outcome": self.outcome,
        }
        files.write_json(self.folder / JOB_FILE, content, strict=False)

    @property
    def status(self) -> str:
        """The job's status, such as `DONE` or `FAILED`."""
        return str(self.outcome["status"])

    @property
    def is_dry_run(self) -> bool:
        """True if the job only prints its plan."""
        return self._flag("dry_run")

    def has_begun(self) -> bool:
        """Return True if the job has done work that a resume must continue.

        That is so if it has a journal. It is also so for a started optimisation with
        `history=false`, which keeps no journal because its seed reproduces it.
        """
        repeats_from_seed = self.config["task"]["name"] == "optimize" and not self.config["history"]
        has_journal = bool(journal_paths(self.folder))
        return has_journal or (repeats_from_seed and self.status in (DONE, UNFINISHED))

    def has_lost_code(self) -> bool:
        """Return True if one of the user's modules or programs has moved since the job last ran."""
        with self.in_cwd():
            return self.inputs.lacks_code(self.config)

    def in_cwd(self) -> AbstractContextManager[None]:
        """Return a context that changes to the job's `cwd`, if that folder still exists."""
        return chdir(self.cwd if self.cwd.is_dir() else ".")

    # Resuming.

    def with_changes(self, values: Mapping[str, Any]) -> "Job":
        """Return a job that resumes this one with new config values.

        Raise if one would change the results. A larger `maxfev` and a moved file's path are
        allowed.
        """
        did_no_work = self.status in (FAILED, DRY_RUN) and not self.has_begun()
        inputs = self.inputs.with_digests_reset() if did_no_work else self.inputs
        with self.in_cwd():
            config = changes.apply(self.config, values, self.folder)
            inputs = inputs.with_moved_files(self.config, config)
        job = replace(
            self, config=config, inputs=inputs, outcome={"status": UNFINISHED}, former=self
        )
        if self.status == NOT_STARTED:  # its folder may hold the same job with a smaller budget
            job.claim_folder()
        return job

    def claim_folder(self) -> None:
        """Prepare this job to continue any earlier job that is in its output folder.

        Raise if that job has other settings. An earlier job that has done no work is simply
        replaced.
        """
        if not (self.folder / JOB_FILE).exists():
            return
        try:
            former = Job.load(self.folder)
        except checks.BadValue:
            if journal_paths(self.folder):
                raise
            return
        seed = former.config["seed"] if self.config["seed"] is None else self.config["seed"]
        config = {**self.config, "seed": seed}
        forbidden = changes.forbidden_keys(former.config, conf.with_defaults(config))
        if former.has_begun():
            if forbidden:
                raise checks.BadValue(
                    f"{self.folder} holds a job with another {', '.join(forbidden)}. Choose "
                    f"another folder, or go on with that job: {resume_command(self.folder)}"
                )
            with self.in_cwd():
                changes.check_budget(former.config["maxfev"], config, self.folder)
            self.config, self.former, self.inputs = config, former, replace(former.inputs)
        elif not forbidden and former.status in (NOT_STARTED, UNFINISHED):
            self.config = config  # it has no journal, so its seed is all there is to keep

    # Running.

    def find_start_error(self) -> Exception | None:
        """Return the error that would keep the job from starting, or None if it can start.

        Nothing is written or spent to find out.
        """

        def stop() -> None:
            raise _ChecksPassed

        no_log = _logging_to(logging.NullHandler(), to_terminal=False)
        try:
            with no_log, redirect_stdout(io.StringIO()), self.in_cwd():
                replace(self, config={**self.config, "seed": self._seed()})._run_task(stop)
        except (_ChecksPassed, DryRun):
            pass
        except Exception as error:
            return error
        return None

    def run(self) -> float:
        """Do the task and save its outcome. Return an optimisation's best value, or else NaN.

        If the task fails, print the error and raise `AlreadyReported`.
        """
        log_file, former = _LogFile(self.folder / "hgqga.log"), self.former
        self.config["seed"] = self._seed()
        is_done = former and former.status == DONE and former.config == self.config

        def on_start() -> None:
            before, self.inputs = self.inputs, self.inputs.with_current_code(self.config)
            if self.inputs != before or not (log_file.is_open or is_done):
                self.save()
            log_file.open()

        if former is None:
            self.save()
            log_file.open()
        with _logging_to(log_file, to_terminal=True), self.in_cwd():
            try:
                summary = slurm.run_with_signal_handling(lambda: self._run_task(on_start))
                self.outcome = {"status": DONE, **summary}
            except DryRun:
                if not log_file.is_open:  # a preview of what is left must not change the status
                    return math.nan
                self.outcome = {"status": DRY_RUN}
            except OutOfTime:
                warn(f"Stopped by max_time. To go on: {resume_command(self.folder)}")
                self.outcome = {"status": OUT_OF_TIME}
            except Exception as error:
                _report_error(error)
                # After a JournalError the folder may belong to a job that is still running.
                if log_file.is_open and not isinstance(error, JournalError):
                    self._save_failure(error)
                raise terminal.AlreadyReported from error
        self.save()
        return float(self.outcome.get("fun", math.nan))

    def _run_task(self, on_start: Callable[[], None]) -> dict[str, Any]:
        """Do what the config's `task` says, such as `optimize`, and return a summary of it.

        `on_start` is called once the settings have passed all checks, before any work.
        """
        for key in ("report", "verbose", "history"):
            self._flag(key)
        runner = Runner(
            progress=self._flag("progress") and sys.stderr.isatty(),
            dry_run=self.is_dry_run,
            folder=self.folder,
            on_start=on_start,
            **{key: self.config[key] for key in EvaluationOptions.__annotations__},
        )
        if self.inputs.problem_file is None:
            warn_of_unrecorded_edits(self.config, self.overrides)
        try:
            with runner:
                config = self.inputs.original_config(self.config)
                return tasks.run(config, self.folder, runner, self.overrides)
        except KeyboardInterrupt:
            self._report_interruption(runner)
            raise

    def _seed(self) -> Any:
        return seeds.fresh() if self.config["seed"] is None else self.config["seed"]

    def _flag(self, key: str) -> bool:
        return checks.flag(key, self.config[key])

    def _save_failure(self, error: Exception) -> None:
        if journal_paths(self.folder) and not isinstance(error, terminal.Unsuccessful):
            warn(f"Finished work is kept. To go on: {resume_command(self.folder)}")
        self.outcome = {"status": FAILED, "error": terminal.error_message(error)}
        self.save()

    def _report_interruption(self, runner: Runner) -> None:
        warn("\nInterrupted.")
        if runner.interrupted:
            call, results = runner.interrupted
            if (best := results.best).nfev:
                point = call.problem.space.format_point(best.x)
                warn(f"Best so far on {call.problem.name}: {best.fun:.10g} at {point}")
        warn(f"To go on: {resume_command(self.folder)}")


def resume_command(folder: Path, *overrides: str) -> str:
    """Return the command that resumes a job or a sweep, quoted for pasting into a shell."""
    return " ".join([f"hgqga resume={shell_word(str(folder))}", *map(shell_word, overrides)])


# The job's log.


def _report_error(error: Exception) -> None:
    """Log an error's traceback and print its message. Print an unexpected one's traceback too."""
    log.debug("The job failed.", exc_info=error)
    if not isinstance(error, terminal.EXPECTED_ERRORS):
        sys.excepthook(type(error), error, error.__traceback__)
    warn(f"Error: {terminal.error_message(error)}")


class _LogFile(logging.FileHandler):
    """A log file that holds its records back until `open`, so that a refused job writes nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", errors="backslashreplace", delay=True)
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.is_open = False
        self._held: list[logging.LogRecord] = []

    def open(self) -> None:
        """Write the records that were held back, and from now on each record as it comes."""
        Path(self.baseFilename).touch()
        self.is_open = True
        while self._held:
            self.handle(self._held.pop(0))

    def emit(self, record: logging.LogRecord) -> None:
        if self.is_open:
            super().emit(record)
        else:
            self._held.append(record)


@contextmanager
def _logging_to(handler: logging.Handler, *, to_terminal: bool) -> Iterator[None]:
    """Send the package's whole log to `handler`, and with `to_terminal` print INFO and above."""
    stream = logging.StreamHandler()
    stream.setLevel(logging.INFO)
    level, propagate, handlers = log.level, log.propagate, log.handlers
    log.setLevel(logging.DEBUG)
    log.propagate = False
    log.handlers = [handler, stream] if to_terminal else [handler]
    try:
        with closing(handler), _logging_warnings():
            yield
    finally:
        log.propagate, log.handlers = propagate, handlers
        log.setLevel(level)


@contextmanager
def _logging_warnings() -> Iterator[None]:
    """Log each distinct `InputWarning` once, in one line. Other warnings are shown as usual."""
    seen: set[str] = set()
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, checks.InputWarning):
            original(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            log.warning("Warning: %s", message)

    # Not `catch_warnings`: it would undo the filters that a user's module sets as it loads, once.
    warnings.simplefilter("always", checks.InputWarning)
    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = original
