"""One job in its folder: what it is (`job.json`), how it runs, and how it ended."""

import io
import logging
import math
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, chdir, closing, contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

from hgqga import checks, files, seeds
from hgqga.cli import changes, conf, tasks
from hgqga.cli import terminal as errors
from hgqga.cli.build import journals
from hgqga.cli.changes import Inputs, review_unnoted_problem_file
from hgqga.cli.internals import is_requeue_handler
from hgqga.cli.terminal import warn
from hgqga.engine.runner import DryRun, OutOfTime, Runner
from hgqga.evaluation import EvaluationOptions
from hgqga.journal import JournalError
from hgqga.system import shell_word

# A job's `hgqga.log`, and the warnings that it shows.


log = logging.getLogger("hgqga")


class LogFile(logging.FileHandler):
    """Holds its records back until it is opened, so that a refused job writes nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", errors="backslashreplace", delay=True)
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.is_open = False
        self._held: list[logging.LogRecord] = []

    def open(self) -> None:
        """Write what has been held back, and from now on every record as it comes."""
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
def logging_to(file: logging.Handler, *, terminal: bool) -> Iterator[None]:
    """Everything goes to the file, tracebacks too; job ids and warnings also to the `terminal`."""
    stream = logging.StreamHandler()
    stream.setLevel(logging.INFO)
    before = log.level, log.propagate, log.handlers
    log.setLevel(logging.DEBUG)
    log.propagate, log.handlers = False, [file, stream] if terminal else [file]
    try:
        with closing(file), _logging_warnings():
            yield
    finally:
        level, log.propagate, log.handlers = before
        log.setLevel(level)


@contextmanager
def _logging_warnings() -> Iterator[None]:
    """Our own warnings take one line, once each."""
    seen: set[str] = set()
    others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, checks.InputWarning):
            others(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            log.warning("Warning: %s", message)

    # Not `catch_warnings`: it would undo the filters that a user's module sets as it loads, once.
    warnings.simplefilter("always", checks.InputWarning)
    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = others


# A job's side of Slurm's signals.
#
# submitit's handler requeues the job and then raises `SystemExit`, or an error, in whatever code is
# running. That is most often the user's function, which must not get the blame.


_GRACE_SECONDS = 10  # after SIGTERM, for the requeue or the kill that usually follows

T = TypeVar("T")


class NotRequeued(OSError):
    """The scheduler stopped the job, and will not start it again."""


class _Stopped(BaseException):
    """Passes every handler of a failed evaluation. Its cause is what submitit raised, if any."""


def endured(work: Callable[[], T]) -> T:
    """Do work that can start over. Under submitit, a signal ends it with nothing blamed on it."""
    warnings = [n for n in signal.valid_signals() if is_requeue_handler(signal.getsignal(n))]
    if not warnings:
        return work()
    theirs: dict[int, Any] = {n: signal.getsignal(n) for n in (signal.SIGTERM, *warnings)}

    def handle(handler: Any) -> None:
        for number in theirs:
            signal.signal(number, handler)

    def stop(number: int, frame: FrameType | None) -> None:
        if number not in warnings:
            raise _Stopped  # SIGTERM has also killed the job's workers and programs
        handle(signal.SIG_IGN)  # `scontrol requeue` inherits this, and so outlives its own SIGTERM
        try:
            theirs[number](number, frame)
        except (Exception, SystemExit) as ending:
            raise _Stopped from ending
        handle(stop)

    pause = 0
    try:
        while True:
            try:
                handle(stop)
                time.sleep(pause)
                return work()
            except _Stopped as stopped:
                ending, pause = stopped.__cause__, _GRACE_SECONDS
            if isinstance(ending, SystemExit):
                log.info("The scheduler stopped this job, and has requeued it.")
                raise ending
            if ending is not None:
                raise NotRequeued(_why(ending)) from ending
            log.info("The scheduler sent SIGTERM. If it spares this job, the job will go on.")
    finally:
        for number, handler in theirs.items():
            signal.signal(number, handler)


def _why(error: BaseException) -> str:
    if "too many times" in str(error):
        return (
            "it reached its time limit, with no requeue left. Raise hydra.launcher.timeout_min or "
            "hydra.launcher.max_num_timeout"
        )
    return f"the scheduler stopped it, and it could not be requeued: {error}"


# One job in its folder: what it is (`job.json`), how it runs, and how it ended.


FILE = "job.json"
NOT_STARTED, UNFINISHED = "not started", "unfinished"
DONE, FAILED, DRY_RUN, OUT_OF_TIME = "done", "failed", "dry run", "out of time"


class _Passed(Exception):
    """The job has come through all its checks."""


@dataclass
class Job:
    """`cwd` is where the job was started; relative paths in `config` start there.

    `former` is the job as its folder holds it, if this one goes on with that. Such a job writes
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
        """The job that a folder holds."""
        saved = files.read_json(folder / FILE)
        config, cwd = conf.completed(saved["config"]), Path(saved["cwd"])
        inputs = Inputs.from_plain(saved.get("inputs"), folder)
        return cls(folder, config, cwd, saved["overrides"], inputs, saved["outcome"])

    @property
    def status(self) -> str:
        """How far the job has come."""
        return str(self.outcome["status"])

    @property
    def is_dry(self) -> bool:
        """Whether the job only prints its plan."""
        return self._flag("dry_run")

    @property
    def has_begun(self) -> bool:
        """Whether it has a journal, or does without one since its seed repeats its values."""
        by_seed = self.config["task"]["name"] == "optimize" and not self.config["history"]
        return bool(journals(self.folder)) or (by_seed and self.status in (DONE, UNFINISHED))

    @property
    def has_lost_code(self) -> bool:
        """Whether a file of the user's code is no longer where the job found it."""
        with self.at_home():
            return self.inputs.lacks_code(self.config)

    def at_home(self) -> AbstractContextManager[None]:
        """A block in the job's `cwd`, or in this folder if the project has moved."""
        return chdir(self.cwd if self.cwd.is_dir() else ".")

    def changed(self, values: Mapping[str, Any]) -> "Job":
        """This job, ready to go on with some other values."""
        came_to_nothing = self.status in (FAILED, DRY_RUN) and not self.has_begun
        inputs = self.inputs.forgotten() if came_to_nothing else self.inputs
        with self.at_home():
            config = changes.applied(self.config, values, self.folder)
            inputs = inputs.moved(self.config, config)
        job = replace(
            self, config=config, inputs=inputs, outcome={"status": UNFINISHED}, former=self
        )
        if self.status == NOT_STARTED:  # its folder may hold the same job with a smaller budget
            job.claim_folder()
        return job

    def claim_folder(self) -> None:
        """Go on with the job that the folder holds, unless that is another job, with work done."""
        if not (self.folder / FILE).exists():
            return
        try:
            former = Job.load(self.folder)
        except checks.BadValue:
            if journals(self.folder):
                raise
            return
        seed = former.config["seed"] if self.config["seed"] is None else self.config["seed"]
        config = {**self.config, "seed": seed}
        differences = changes.differences(former.config, conf.completed(config))
        if former.has_begun:
            if differences:
                raise checks.BadValue(
                    f"{self.folder} holds a job with another {', '.join(differences)}. Choose "
                    f"another folder, or go on with that job: {resume_command(self.folder)}"
                )
            with self.at_home():
                changes.check_budget(former.config["maxfev"], config, self.folder)
            self.config, self.former, self.inputs = config, former, replace(former.inputs)
        elif not differences and former.status in (NOT_STARTED, UNFINISHED):
            self.config = config  # it has no journal, so its seed is all there is to keep

    def refusal(self) -> Exception | None:
        """What would keep the job from starting. Nothing is written, printed or spent."""

        def stop() -> None:
            raise _Passed

        quiet = logging_to(logging.NullHandler(), terminal=False)
        try:
            with quiet, redirect_stdout(io.StringIO()), self.at_home():
                replace(self, config={**self.config, "seed": self._seed()})._attempt(stop)
        except (_Passed, DryRun):
            pass
        except Exception as error:
            return error
        return None

    def run(self) -> float:
        """Do the task. Returns the best value of an optimisation, or else NaN."""
        file, former = LogFile(self.folder / "hgqga.log"), self.former
        self.config["seed"] = self._seed()
        is_done = former and former.status == DONE and former.config == self.config

        def start() -> None:
            before, self.inputs = self.inputs, self.inputs.accepted(self.config)
            if self.inputs != before or not (file.is_open or is_done):
                self.save()
            file.open()

        if former is None:
            self.save()
            file.open()
        with logging_to(file, terminal=True), self.at_home():
            try:
                found = endured(lambda: self._attempt(start))
                self.outcome = {"status": DONE, **found}
            except DryRun:
                if not file.is_open:  # a look at what is left must not turn the job into a dry run
                    return math.nan
                self.outcome = {"status": DRY_RUN}
            except OutOfTime:
                warn(f"Stopped by max_time. To go on: {resume_command(self.folder)}")
                self.outcome = {"status": OUT_OF_TIME}
            except Exception as error:
                _report(error)
                if file.is_open and not isinstance(error, JournalError):  # it may be a live job's
                    self._save_failure(error)
                raise errors.Reported from error
        self.save()
        return float(self.outcome.get("fun", math.nan))

    def save(self) -> None:
        """Settle the seed and the inputs, and write `job.json`."""
        self.config["seed"] = self._seed()
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.at_home():
            self.inputs.keep(self.config)
        content = {"cwd": str(self.cwd), "overrides": self.overrides, "config": self.config}
        content |= {"inputs": self.inputs.to_plain(self.folder), "outcome": self.outcome}
        files.write_json(self.folder / FILE, content, strict=False)

    def _seed(self) -> Any:
        return seeds.fresh() if self.config["seed"] is None else self.config["seed"]

    def _attempt(self, on_start: Callable[[], None]) -> dict[str, Any]:
        for key in ("report", "verbose", "history"):
            self._flag(key)
        runner = Runner(
            progress=self._flag("progress") and sys.stderr.isatty(),
            dry_run=self.is_dry,
            folder=self.folder,
            on_start=on_start,
            **{key: self.config[key] for key in EvaluationOptions.__annotations__},
        )
        if self.inputs.problem_file is None:
            review_unnoted_problem_file(self.config, self.overrides)
        try:
            with runner:
                config = self.inputs.reviewed(self.config)
                return tasks.run(config, self.folder, runner, self.overrides)
        except KeyboardInterrupt:
            self._report_interruption(runner)
            raise

    def _flag(self, key: str) -> bool:
        return checks.flag(key, self.config[key])

    def _save_failure(self, error: Exception) -> None:
        if journals(self.folder) and not isinstance(error, errors.Unsuccessful):
            warn(f"Finished work is kept. To go on: {resume_command(self.folder)}")
        self.outcome = {"status": FAILED, "error": errors.message(error)}
        self.save()

    def _report_interruption(self, runner: Runner) -> None:
        warn("\nInterrupted.")
        if (found := runner.interrupted) and found[1].best.nfev:
            problem, best = found[0].problem, found[1].best
            where = problem.space.format_point(best.x)
            warn(f"Best so far on {problem.name}: {best.fun:.10g} at {where}")
        warn(f"To go on: {resume_command(self.folder)}")


def resume_command(folder: Path, *overrides: str) -> str:
    """The command that goes on with a job or a sweep, safe to paste into a shell."""
    return " ".join([f"hgqga resume={shell_word(str(folder))}", *map(shell_word, overrides)])


def _report(error: Exception) -> None:
    log.debug("The job failed.", exc_info=error)
    if not isinstance(error, errors.EXPECTED):
        sys.excepthook(type(error), error, error.__traceback__)
    warn(f"Error: {errors.message(error)}")
