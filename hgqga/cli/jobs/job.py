"""One job in its folder: what it is (`job.json`), its log, and how it ended."""

import logging
import math
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga import checks, seeds
from hgqga.cli import conf, errors, tasks
from hgqga.cli.jobs import files
from hgqga.cli.terminal import warn
from hgqga.running.evaluation import EvaluationOptions
from hgqga.running.journal import JournalError
from hgqga.running.runner import Runner
from hgqga.running.sampling import DryRun
from hgqga.tables import point

FILE = "job.json"
# Keys that change no result, and so may differ when a job is resumed.
FREE_KEYS = (
    *("workers", "report", "progress", "verbose", "dry_run", "history"),
    *("timeout", "on_error"),
    *(
        f"backend.{key}"
        for key in ("max_jobs", "max_seconds", "timeout", "retries", "instance", "account")
    ),
)

log = logging.getLogger("hgqga")


@dataclass
class Job:
    """`cwd` is where the job was started; relative paths in `config` start there."""

    folder: Path
    config: dict[str, Any]
    cwd: Path
    overrides: list[str]
    outcome: dict[str, Any]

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

    def claim_folder(self) -> None:
        """Settle the seed and save the job, unless that would orphan another job's journal."""
        if (self.folder / FILE).exists() and self._has_journal():
            former = Job.load(self.folder)
            if self.config["seed"] is None:
                self.config["seed"] = former.config["seed"]
            if changed := changed_keys(former.config, self.config):
                raise checks.BadValue(
                    f"{self.folder} holds a job with another {', '.join(changed)}. Choose another "
                    f"folder, or go on with that job: {self.resume_command()}"
                )
            warn("This job has run in this folder before, so it resumes from its journal.")
        if self.config["seed"] is None:
            self.config["seed"] = seeds.fresh()
        self._save()

    def run(self) -> float:
        """Do the task. Returns the best value of an optimisation, or else NaN."""
        with _logging_to(self.folder / "hgqga.log"), chdir(self.cwd if self.cwd.is_dir() else "."):
            runner = None
            try:
                runner = Runner(
                    progress=self._flag("progress") and sys.stderr.isatty(),
                    dry_run=self._flag("dry_run"),
                    folder=self.folder,
                    **{key: self.config[key] for key in EvaluationOptions.__annotations__},
                )
                for key in ("report", "verbose", "history"):
                    self._flag(key)
                with runner:
                    self.outcome = {"status": "done", **tasks.run(self.config, self.folder, runner)}
            except DryRun:
                if self._has_journal():
                    return math.nan  # a look at what is left must not turn the job into a dry run
                self.outcome = {"status": "dry run"}
            except KeyboardInterrupt:
                self._report_interruption(runner)
                raise
            except Exception as error:
                self._report_failure(error)
                raise errors.Reported from error
        self._save()
        return float(self.outcome.get("fun", math.nan))

    def resume_command(self) -> str:
        """The command that goes on with this job, safe to paste into a shell."""
        return f"hgqga resume={shlex.quote(str(self.folder))}"

    def _flag(self, key: str) -> bool:
        return checks.flag(key, self.config[key])

    def _has_journal(self) -> bool:
        return any(self.folder.glob("journal*"))

    def _save(self) -> None:
        content = {"cwd": str(self.cwd), "overrides": self.overrides, "config": self.config}
        files.write_json(self.folder / FILE, {**content, "outcome": self.outcome}, strict=False)

    def _report_interruption(self, runner: Runner | None) -> None:
        warn("\nInterrupted.")
        if runner and (found := runner.interrupted) and found[1].best.nfev:
            problem, best = found[0].problem, found[1].best
            where = point(best.x.tolist(), problem.space.names)
            warn(f"Best so far on {problem.name}: {best.fun:.10g} at {where}")
        warn(f"To go on: {self.resume_command()}")

    def _report_failure(self, error: Exception) -> None:
        log.debug("The job failed.", exc_info=error)
        if not isinstance(error, errors.EXPECTED):
            sys.excepthook(type(error), error, error.__traceback__)
        warn(f"Error: {errors.message(error)}")
        if isinstance(error, JournalError):
            return  # the folder may be another live job's
        if self._has_journal() and not isinstance(error, errors.Unsuccessful):
            warn(f"Finished work is kept. To go on: {self.resume_command()}")
        self.outcome = {"status": "failed", "error": errors.message(error)}
        self._save()


def changed_keys(
    before: Mapping[str, Any], after: Mapping[str, Any], prefix: str = ""
) -> list[str]:
    """The keys that decide results and differ."""
    changed = []
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            changed += changed_keys(old, new, f"{prefix}{key}.")
        elif old != new and prefix + key not in FREE_KEYS:
            changed.append(prefix + key)
    return changed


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
        yield
    finally:
        level, log.propagate, log.handlers = before
        log.setLevel(level)
        file.close()
