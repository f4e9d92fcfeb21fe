"""One job in its folder: what it is (`job.json`), its log, and how it ended."""

import logging
import math
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hgqga import checks, seeds
from hgqga.cli import conf, errors, tasks
from hgqga.cli.jobs import changes, files, preemption
from hgqga.cli.terminal import warn
from hgqga.cli.user_code import UserCodeError
from hgqga.running.evaluation import EvaluationOptions
from hgqga.running.journal import JournalError
from hgqga.running.runner import Runner
from hgqga.running.sampling import DryRun
from hgqga.tables import point

FILE = "job.json"
DONE, FAILED, UNFINISHED, DRY_RUN = "done", "failed", "unfinished", "dry run"

log = logging.getLogger("hgqga")


@dataclass
class Job:
    """`cwd` is where the job was started; relative paths in `config` start there."""

    folder: Path
    config: dict[str, Any]
    cwd: Path
    overrides: list[str]
    outcome: dict[str, Any] = field(default_factory=lambda: {"status": UNFINISHED})
    # The job as its folder holds it, if this one goes on with it.
    former: "Job | None" = field(default=None, repr=False)

    @classmethod
    def load(cls, folder: Path) -> "Job":
        """The job that a folder holds."""
        saved = files.read_json(folder / FILE)
        return cls(
            folder,
            conf.completed(saved["config"]),
            Path(saved["cwd"]),
            saved["overrides"],
            saved["outcome"],
        )

    def changed(self, values: Mapping[str, Any]) -> "Job":
        """This job, ready to go on with some other values."""
        config = changes.applied(self.config, values, self.folder, self.cwd)
        return Job(self.folder, config, self.cwd, self.overrides, former=self)

    def claim_folder(self) -> None:
        """Go on with the job that the folder holds, unless that is another job, with work done."""
        if not (self.folder / FILE).exists():
            return
        try:
            former = Job.load(self.folder)
        except checks.BadValue:
            if self._journals():
                raise
            return
        seed = former.config["seed"] if self.config["seed"] is None else self.config["seed"]
        config = {**self.config, "seed": seed}
        differences = changes.differences(former.config, conf.completed(config))
        if former._has_begun():
            if differences:
                raise checks.BadValue(
                    f"{self.folder} holds a job with another {', '.join(differences)}. Choose "
                    f"another folder, or go on with that job: {resume_command(self.folder)}"
                )
            changes.check_budget(former.config["maxfev"], config, self.folder, self.cwd)
            self.config, self.former = config, former
        elif not differences and former.outcome["status"] == UNFINISHED:
            self.config = config  # it has no journal, so its seed is all there is to keep

    def run(self) -> float:
        """Do the task. Returns the best value of an optimisation, or else NaN."""
        # A look at what is left must not turn the job into a dry run.
        looks = self.former is not None and self.config["dry_run"] is not False
        is_new = self.former is None or self.former.config != self.config
        journals = self._journals()
        before = (self.folder / FILE).read_bytes() if self.former and is_new else None
        if is_new and not looks:
            self.save()
        with _logging_to(self.folder / "hgqga.log"), chdir(self.cwd if self.cwd.is_dir() else "."):
            try:
                self.outcome = {"status": DONE, **preemption.endured(self._attempt)}
            except DryRun:
                if looks:
                    return math.nan
                self.outcome = {"status": DRY_RUN}
            except Exception as error:
                _report(error)
                is_refusal = isinstance(error, checks.InputError | UserCodeError)
                if before and is_refusal and self._journals() == journals:
                    self._restore(before)
                elif not looks and not isinstance(error, JournalError):  # it may be a live job's
                    self._save_failure(error)
                raise errors.Reported from error
        self.save()
        return float(self.outcome.get("fun", math.nan))

    def save(self) -> None:
        """Settle the seed, and write `job.json`."""
        if self.config["seed"] is None:
            self.config["seed"] = seeds.fresh()
        self.folder.mkdir(parents=True, exist_ok=True)
        content = {"cwd": str(self.cwd), "overrides": self.overrides, "config": self.config}
        files.write_json(self.folder / FILE, {**content, "outcome": self.outcome}, strict=False)

    def _attempt(self) -> dict[str, Any]:
        for key in ("report", "verbose", "history"):
            self._flag(key)
        runner = Runner(
            progress=self._flag("progress") and sys.stderr.isatty(),
            dry_run=self._flag("dry_run"),
            folder=self.folder,
            **{key: self.config[key] for key in EvaluationOptions.__annotations__},
        )
        config, prior = self.config, self.config["prior"]
        if isinstance(prior, str) and self._journals() and not Path(prior).expanduser().exists():
            config = {**config, "prior": None}  # the journal holds its rows
        try:
            with runner:
                return tasks.run(config, self.folder, runner)
        except KeyboardInterrupt:
            self._report_interruption(runner)
            raise

    def _flag(self, key: str) -> bool:
        return checks.flag(key, self.config[key])

    def _journals(self) -> dict[Path, int]:
        """Each journal's size."""
        paths = [*self.folder.glob("journal*"), *self.folder.glob("journals/*")]
        return {path: path.stat().st_size for path in paths}

    def _has_begun(self) -> bool:
        """Whether it has a journal, or does without one since its seed repeats its values."""
        by_seed = self.config["task"]["name"] == "optimize" and not self.config["history"]
        return bool(self._journals()) or (by_seed and self.outcome["status"] in (DONE, UNFINISHED))

    def _restore(self, saved: bytes) -> None:
        """Put the file back as it was, unless another live run of the job has finished since."""
        if Job.load(self.folder).outcome == self.outcome:
            draft = self.folder / f"{FILE}.tmp"
            draft.write_bytes(saved)
            draft.replace(self.folder / FILE)

    def _save_failure(self, error: Exception) -> None:
        if self._journals() and not isinstance(error, errors.Unsuccessful):
            warn(f"Finished work is kept. To go on: {resume_command(self.folder)}")
        self.outcome = {"status": FAILED, "error": errors.message(error)}
        self.save()

    def _report_interruption(self, runner: Runner) -> None:
        warn("\nInterrupted.")
        if (found := runner.interrupted) and found[1].best.nfev:
            problem, best = found[0].problem, found[1].best
            where = point(best.x.tolist(), problem.space.names)
            warn(f"Best so far on {problem.name}: {best.fun:.10g} at {where}")
        warn(f"To go on: {resume_command(self.folder)}")


def resume_command(folder: Path, *overrides: str) -> str:
    """The command that goes on with a job or a sweep, safe to paste into a shell."""
    return " ".join([f"hgqga resume={shlex.quote(str(folder))}", *map(shlex.quote, overrides)])


def _report(error: Exception) -> None:
    log.debug("The job failed.", exc_info=error)
    if not isinstance(error, errors.EXPECTED):
        sys.excepthook(type(error), error, error.__traceback__)
    warn(f"Error: {errors.message(error)}")


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    """Everything goes to the file, tracebacks too; job ids and warnings also to the terminal."""
    file, terminal = logging.FileHandler(path, encoding="utf-8"), logging.StreamHandler()
    file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    terminal.setLevel(logging.INFO)
    before = log.level, log.propagate, log.handlers
    log.setLevel(logging.DEBUG)
    log.propagate, log.handlers = False, [file, terminal]
    try:
        with _logging_warnings():
            yield
    finally:
        level, log.propagate, log.handlers = before
        log.setLevel(level)
        file.close()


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
