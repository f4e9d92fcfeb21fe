"""Any sequence of stops, resumes and lost files, on one job or sweep.

`HGQGA_EXAMPLES=200 make test ARGS=tests/cli/test_job_folder.py` runs it long.
"""

import builtins
import contextlib
import csv
import io
import itertools
import json
import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import hgqga
from hgqga.cli import main, user_code
from hgqga.cli.job import Job

EXAMPLES = int(os.environ.get("HGQGA_EXAMPLES", "4"))

# No two payments give the same value, so each can be traced.
MODEL = """
import builtins
def loss(x):
    return builtins.lab.pay((x[0] - 0.3) ** 2)
"""
PRIOR = "x,fun\n0.1,0.04\n0.9,0.36\n"
# The same with choices, and with outputs that can be traced to the value and the point.
RICH_MODEL = """
import builtins
def loss(p):
    cost = builtins.lab.pay((p["x"] - 0.3) ** 2 + p["size"] / 10)
    return {"cost": cost, "load": p["x"] - cost, "letters": len(p["kind"])}
"""
RICH_PRIOR = "x,kind,size,fun,load\n0.1,a,0.5,0.04,0\n0.9,b.c,2,0.36,2\n"
RICH_KEYS = {
    "variables": "{x: [0, 1], kind: {choices: [a, b.c]}, size: {choices: [2, 0.5]}}",
    "value": "cost",
    "limits": "{load: [null, 0.55]}",
}
SMALL = "algorithm.levels=2 algorithm.iterations=1"
TWO_SETTINGS = " ".join(  # of mu
    f"task.grid.{key}=null" for key in ("elitism", "delta", "rho", "levels_iterations")
)
TASKS = {
    "optimize": "runs=2",
    "tune": "task=tune runs=1 {grid}",
    "compare": "task=compare runs=1 task.tuning_runs=0",
    "tuned compare": "task=compare runs=1 task.tuning_runs=1 {grid}",
    "robustness": "task=robustness runs=2",
    "validate": "task=validate runs=1 task.shots=5 task.max_flip_rate=0.5",
    "draw": "task=draw task.generation=1",
    "sweep": "-m seed=1,2,3",
}
ALLOWED = ["", "history=false", "on_error=raise", "verbose=true", "grow"]
REFUSED = ["maxfev=2", "seed=99", "runs=7", "workers=0", "problem.function=no.py:f", "prior=no.csv"]


class Killed(BaseException):
    """Passes every handler, as a kill does."""


STOPS = st.none() | st.tuples(
    st.sampled_from(["evaluation", "evaluation", "job", "hardware job"]),
    st.integers(0, 14),
    st.sampled_from([KeyboardInterrupt, RuntimeError, Killed]),
)


class Lab:
    """Keeps what has been paid for, and stops a command at some evaluation or job."""

    def __init__(self):
        self.paid, self.stop, self.stopped = [], None, False

    def reach(self, event):
        if self.stop and self.stop[0] == event:
            self.stop[1] -= 1
            if self.stop[1] < 0:
                error, self.stop, self.stopped = self.stop[2], None, True
                raise error

    def pay(self, value):
        self.reach("evaluation")
        self.paid.append(float(value) + 1e-9 * (1 + len(self.paid)))
        return self.paid[-1]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def journals(folder):
    return {
        path: [json.loads(line) for line in path.read_text().splitlines()]
        for path in folder.rglob("*.jsonl")
    }


def check_outputs(journal):
    """Each stored evaluation has its own outputs, and is judged by the limit that it began with."""
    for result in hgqga.load(journal):
        history = result.history
        if result.nfev:
            load = history.x[:, 0] - history.fun
            assert history.outputs["load"].tolist() == load.tolist()
            assert history.outputs["letters"].tolist() == [(1, 3)[int(k)] for k in history.x[:, 1]]
            assert ((history.maxcv > 0) == (load > 0.55)).all()


class JobFolder(RuleBasedStateMachine):
    def __init__(self, ibm, patch, root, rich):
        super().__init__()
        self.ibm, self.lab, self.out = ibm, Lab(), Path("out")
        self.rich, self.table = rich, RICH_PRIOR if rich else PRIOR
        self.names = (f"moved{number}" for number in itertools.count())
        patch.chdir(tempfile.mkdtemp(dir=root))
        patch.setattr("builtins.lab", self.lab, raising=False)
        ibm.jobs.clear()
        ibm.used = 0

    def command(self, *arguments, stop=None):
        """Its exit status, or None if it was stopped."""
        lab, said = self.lab, io.StringIO()
        lab.stop, lab.stopped = stop and list(stop), False
        if stop and stop[0] == "job":
            lab.stop[1:] = stop[1] % 3, Killed if stop[2] is Killed else KeyboardInterrupt
        if stop and stop[0] == "hardware job":
            self.ibm.states = [("Completed", None)] * (stop[1] % 4) + [("Queued", None)] * 100
        waiting = len(self.ibm.states)
        user_code.forget_modules()  # as in a new process
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            try:
                status = main([word for each in arguments for word in each.split()])
            except Killed:
                status = None
        note(f"$ hgqga {' '.join(arguments)}\n{said.getvalue()[-300:]}")
        stopped = lab.stopped or len(self.ibm.states) < min(waiting, 100)
        lab.stop, self.ibm.states = None, []
        return None if stopped else status

    def keys(self, edited=False):
        keys = RICH_KEYS if self.rich else {"bounds": "[0, 1]"}
        edits = {"0, 1": "0, 2", "b.c": "d", "0.55": "-9"} if edited else {}
        for old, new in edits.items():
            keys = {key: text.replace(old, new) for key, text in keys.items()}
        return {"function": f"{self.code}:loss", **keys}.items()

    def write_problem(self, edited=False):
        lines = [f"{key}: {text}" for key, text in self.keys(edited)]
        self.problem.write_text("\n".join(["name: own", *lines]))

    @initialize(
        task=st.sampled_from(list(TASKS)),
        algorithm=st.sampled_from(["hgqga", "adaptive", "adaptive with a prior"]),
        named=st.sampled_from(["by keys", "by file", "in a list"]),
        backend=st.sampled_from(["numpy", "numpy bank=true", "ibm", "ibm bank=true"]),
        stop=STOPS,
    )
    def start(self, task, algorithm, named, backend, stop):
        if task in ("validate", "draw"):
            algorithm = "hgqga"
        if named == "in a list" and task in ("optimize", "validate", "draw", "sweep"):
            named = "by file"
        self.task, self.named, self.maxfev = task, named, 6
        self.code, self.problem, self.prior = Path("model.py"), Path("own.yaml"), Path("old.csv")
        self.has_prior = "prior" in algorithm
        self.code.write_text(RICH_MODEL if self.rich else MODEL)
        self.prior.write_text(self.table)
        self.write_problem()
        grid = TWO_SETTINGS + " task.grid.batch=[1,3]" * (algorithm != "hgqga")
        words = [
            TASKS[task].format(grid=grid),
            {
                "by keys": " ".join(f"problem.{key}={text}" for key, text in self.keys()),
                "by file": "problem=own.yaml",
                "in a list": "task.problems=[own.yaml]",
            }[named],
            f"algorithm={algorithm.split()[0]} backend={backend} report=false maxfev=6",
            SMALL * (algorithm == "hgqga"),
            "prior=old.csv" * self.has_prior,
            "task.rivals=[adaptive]" * (self.has_prior and "compare" in task),
            "backend.timeout=0" * ("ibm" in backend),
            f"hydra.{'sweep' if task == 'sweep' else 'run'}.dir=out",
        ]
        self.first = " ".join(words)
        if stop and stop[0] == "job" and task != "sweep":
            stop = None  # it would leave no job
        assert self.command(self.first, stop=stop) in (0, None)
        self.check()

    @rule(change=st.sampled_from(ALLOWED), stop=STOPS)
    def resume(self, change, stop):
        if change == "grow" and self.task == "validate":
            self.refused("maxfev=9", may_pass=True)
        else:
            self.maxfev += 3 * (change == "grow")
            typed = f"maxfev={self.maxfev}" if change == "grow" else change
            if stop and stop[0] == "job" and self.task != "sweep":
                stop = None  # it would stop before it has read the change
            assert self.command("resume=out", typed, stop=stop) in (0, None)
        self.check()

    @rule(stop=STOPS.filter(lambda stop: not stop or stop[0] != "job"))
    def run_out_of_time(self, stop):
        paid, jobs = len(self.lab.paid), len(self.ibm.jobs)
        assert self.command("resume=out max_time=1e-9") == 0
        assert (len(self.lab.paid), len(self.ibm.jobs)) == (paid, jobs)
        assert self.command("resume=out max_time=null", stop=stop) in (0, None)
        self.check()

    @rule(change=st.sampled_from(REFUSED), grows=st.booleans())
    def resume_wrongly(self, change, grows):
        if (self.task, change) == ("sweep", "workers=0") or "no.py" in change:
            grows = True  # a finished sweep has no job to try it on
        growth = f"maxfev={self.maxfev + 3}" * (grows and "maxfev" not in change)
        self.refused(f"{change} {growth}")
        self.check()

    def refused(self, change, may_pass=False):
        before, paid = contents(self.out), (len(self.lab.paid), len(self.ibm.jobs))
        status = self.command("resume=out", change)
        if not (may_pass and status == 0):
            assert status == 1
            assert contents(self.out) == before
            assert (len(self.lab.paid), len(self.ibm.jobs)) == paid
        return status

    @precondition(lambda self: self.task != "validate")
    @rule(grows=st.booleans())
    def look(self, grows):
        before, paid = contents(self.out), (len(self.lab.paid), len(self.ibm.jobs))
        assert self.command("resume=out dry_run=true", f"maxfev={self.maxfev + 3}" * grows) == 0
        assert contents(self.out) == before
        assert (len(self.lab.paid), len(self.ibm.jobs)) == paid

    @precondition(lambda self: self.has_prior and self.prior.exists())
    @rule(fate=st.sampled_from(["moved", "moved and told", "edited", "deleted"]), stop=STOPS)
    def lose_the_prior(self, fate, stop):
        was_whole = self.prior.read_text() == self.table
        if fate == "edited":
            self.prior.write_text(self.table.replace("0.04", "-7"))
        elif fate == "deleted":
            self.prior.unlink()
        else:
            self.prior = self.prior.rename(f"{next(self.names)}.csv")
        if fate == "moved and told" and was_whole:
            assert self.command(f"resume=out prior={self.prior}", stop=stop) in (0, None)
        self.check()

    @precondition(lambda self: self.named != "by keys" and self.problem.exists())
    @rule(deleted=st.booleans())
    def lose_the_problem_file(self, deleted):
        self.problem.unlink() if deleted else self.write_problem(edited=True)
        self.check()

    @precondition(lambda self: self.named != "in a list" or self.problem.exists())
    @rule(stop=STOPS.filter(lambda stop: not stop or stop[0] != "job"))
    def move_the_code(self, stop):
        self.code = self.code.rename(f"{next(self.names)}.py")
        self.refused("", may_pass=self.task == "sweep")
        if self.named == "in a list":
            self.write_problem()
        typed = f"problem.function={self.code}:loss" * (self.named != "in a list")
        assert self.command("resume=out", typed, stop=stop) in (0, None)
        self.check()

    @rule()
    def move_the_folder(self):
        assert self.command(f"resume={self.out.rename('elsewhere')}") == 0
        Path("elsewhere").rename(self.out)
        self.check()

    def check(self):
        """All that is paid for is kept, and a plain resume of a copy finishes the work."""
        self.accounts(self.out)
        paid, jobs = len(self.lab.paid), len(self.ibm.jobs)
        copy = Path(shutil.copytree(self.out, "copy"))
        assert self.command("resume=copy") == 0
        self.accounts(copy, finished=True)
        shutil.rmtree(copy)
        del self.lab.paid[paid:], self.ibm.jobs[jobs:]

    def accounts(self, folder, finished=False):
        kept, noted = set(), set()
        for path, (header, *entries) in journals(folder).items():
            values = [entry for entry in entries if entry["kind"] == "values"]
            kept |= {value for entry in values for value in entry["fun"]}
            slots = Counter(p for e in values for p in zip(e["run"], e["slot"], strict=True))
            assert max(slots.values(), default=1) == 1, f"{path} has paid twice"
            notes = [
                {**entry, **entry["note"]}
                for entry in entries
                if isinstance(entry.get("note"), dict) and "id" in entry["note"]
            ]
            sent = {each["id"] for each in notes}
            assert len(sent) == len({(n["batch"], n["key"]) for n in notes}), f"{path} sent twice"
            noted |= sent
            if finished and "compare" not in self.task:  # its contenders may begin again
                fetched = {each["id"] for each in notes if "seconds" in each}
                assert fetched == sent, f"{path} has abandoned a job"
            if values:
                assert header["settings"]["bounds"] == [[0, 1], *[[0, 1], [0.5, 2]] * self.rich]
                if self.rich:
                    check_outputs(path)
                assert header.get("prior", {}).get("fun") == (
                    [0.04, 0.36] if self.has_prior else None
                )
        assert kept == set(self.lab.paid)
        assert noted == {job["id"] for job in self.ibm.jobs}
        if finished and self.task in ("optimize", "tune", "robustness", "sweep"):
            with (folder / ("sweep.csv" if self.task == "sweep" else "runs.csv")).open() as file:
                made = [int(row["nfev"]) for row in csv.DictReader(file)]
            assert sum(made) == len(self.lab.paid)
            assert set(made) == {min(self.maxfev, 12) if SMALL in self.first else self.maxfev}


@pytest.mark.parametrize(("number", "rich"), [(1, False), (2, True)])
@pytest.mark.usefixtures("cli")
def test_nothing_is_paid_twice_or_lost_and_a_refusal_changes_nothing(
    ibm, monkeypatch, tmp_path, number, rich
):
    def run_job(job, run=Job.run):
        builtins.lab.reach("job")
        return run(job)

    monkeypatch.setattr(Job, "run", run_job)
    chosen = settings(
        max_examples=EXAMPLES,
        stateful_step_count=5,
        derandomize=False,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
    )
    machine = seed(number)(lambda: JobFolder(ibm, monkeypatch, tmp_path, rich))
    run_state_machine_as_test(machine, settings=chosen)
