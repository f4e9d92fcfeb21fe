"""The combined table that ends a sweep."""

from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from hgqga.cli.jobs import files
from hgqga.cli.jobs.job import FILE, Job
from hgqga.cli.terminal import show
from hgqga.tables import Table

_FILE_ONLY = ("x", "error", "folder")  # too wide for a terminal


class SweepFolder(Callback):
    """Learns where a sweep writes. Hydra's own end-of-sweep hook is skipped if a job dies."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepFolder.folder = Path(config.hydra.sweep.dir).absolute()


def jobs_in(folder: Path) -> list[Job]:
    """The jobs of a sweep, in order."""
    folders = [path.parent for path in folder.rglob(FILE)]
    return [Job.load(each) for each in sorted(folders, key=lambda f: (len(str(f)), str(f)))]


def conclude(folder: Path) -> bool:
    """Print the table of a sweep's jobs and write it as CSV. Returns whether none failed."""
    jobs = jobs_in(folder)
    if not jobs:
        return True
    choices = [
        dict(override.lstrip("+").partition("=")[::2] for override in job.overrides) for job in jobs
    ]
    keys = dict.fromkeys(key for chosen in choices for key in chosen)
    swept = [key for key in keys if len({chosen.get(key) for chosen in choices}) > 1]
    records = []
    for job, chosen in zip(jobs, choices, strict=True):
        groups = {
            g: (job.config.get(g) or {}).get("name") for g in ("problem", "algorithm", "backend")
        }
        settings = groups | {key: _value(job, key, chosen) for key in swept if key not in groups}
        name = str(job.folder.relative_to(folder))
        records.append({"job": name, **settings, **job.outcome, "folder": str(job.folder)})
    files.write_records(folder / "sweep.csv", records)
    header = [key for key in dict.fromkeys(k for r in records for k in r) if key not in _FILE_ONLY]
    failures = [
        f"Job {record['job']}: {record['error']}" for record in records if "error" in record
    ]
    rows = [[record.get(key) for key in header] for record in records]
    table = Table("Sweep", header, rows, "\n".join(failures))
    show(f"\n{table}", f"Output: {folder / 'sweep.csv'}")
    return all(job.outcome["status"] in ("done", "dry run") for job in jobs)


def _value(job: Job, key: str, chosen: dict[str, str]) -> Any:
    """The key's value in the job: a number as a number, so that a negative one stays one in CSV."""
    value: Any = job.config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return chosen.get(key) if value is None or isinstance(value, dict) else value
