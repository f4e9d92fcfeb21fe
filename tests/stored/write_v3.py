"""Writes the journals and job folders that release 0.3.0 (f259742) stores, for later ones to open.

Run it from `tests/stored/v3`, once `journals` and `jobs` are deleted, with a checkout of that
release first on the path:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python ../write_v3.py

Each case is stored finished, and stopped by Ctrl-C at one of its evaluations. `test_v3.py` takes
the cases from here, so a changed case needs new files. The objectives only add, multiply and
divide, which every processor rounds alike.
"""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hgqga
from hgqga.backends import BlockingBackend, Device
from hgqga.cli import main
from hgqga.ir import Batch

SEED = 5
PROJECT = "/project"  # in stored files, it stands for the folder in which a job was started

BOX = [(-2, 2), (-1, 3)]
PARTS = {
    "width": (1, 4),
    "height": {"low": 1, "high": 6, "step": 0.25},
    "ribs": {"low": 0, "high": 5, "integer": True},
    "bolt": {"choices": [8, 2.5, 4]},
    "metal": {"choices": ["steel", "tin", "Al 6061 µ", None]},
}
DENSITIES = {"steel": 1.3, "tin": 1.1, "Al 6061 µ": 0.8, None: 2.0}
IN_A_DISC = {"type": "ineq", "fun": lambda x: 2.5 - x[0] * x[0] - x[1] * x[1]}
UNDER_A_LINE = LinearConstraint([[1, 2]], -np.inf, 3)
ON_A_PARABOLA = NonlinearConstraint(lambda x: x[1] - x[0] * x[0], 0.25, 0.25)
NOT_TOO_TALL = {"type": "ineq", "fun": lambda part: 2 * part["width"] - part["height"]}
LOAD_LIMIT = {"load": (1, None)}
STRESS_LIMIT = {"stress": (None, 3)}
PRIOR_WITH_OUTPUTS = (
    [[0.5, 0.5], [-1, 2], [1, 0.25], [1.5, 2]],
    {"fun": [0.9, float("nan"), 1.1, 5.0], "load": [0.75, 1.5, 1.125, 2.5]},
)


def ripples(x):
    """A bowl with a sawtooth of local minima. It takes one point, or a column for each of many."""
    value = 0.0
    for coordinate in x:
        offset, tooth = coordinate - 0.3, (1.7 * coordinate) % 1 - 0.5
        value = value + offset * offset + 2 * tooth * tooth
    return value


def loaded(x):
    """`ripples` with two further outputs, of which `heat` is missing in part of the box."""
    heat = {"heat": x[0] * x[1]} if x[0] < 1 else {}
    return {"fun": ripples(x), "load": x[0] + 0.5 * x[1], **heat}


def beam(part):
    """The weight and stress of a beam, whose variables are `PARTS`."""
    area = part["width"] * part["height"]
    weight = area * DENSITIES[part["metal"]] + 0.3 * part["ribs"] + 0.1 * part["bolt"]
    return {"fun": weight, "stress": 60 / (area * part["height"] + part["ribs"] + part["bolt"])}


def patchy(x):
    """`ripples`, but NaN at one side of the box and infinite at the other."""
    return float("nan") if x[0] > 1 else float("inf") if x[0] < -1 else ripples(x)


def weighted_bits(bits):
    """A function of a bit string, in which neighbouring bits interact."""
    weights = np.arange(len(bits)) * 7 % 5 - 2.5
    return float(np.sum(weights * bits) + 2 * np.sum(bits[1:] * bits[:-1]))


class Objective:
    """Counts the points that `function` evaluates, and presses Ctrl-C at the number `stop_at`.

    `noise` is the width of an error in every output. It depends only on the evaluation's number,
    so a resumed run whose count starts at `evaluated` meets the same errors as an unbroken one.
    """

    def __init__(self, function, noise=0.0, stop_at=None, evaluated=0):
        self.function, self.noise = function, noise
        self.stop_at, self.evaluated = stop_at, evaluated

    def __call__(self, x):
        self.evaluated += x.shape[1] if np.ndim(x) == 2 else 1
        if self.stop_at is not None and self.evaluated >= self.stop_at:
            raise KeyboardInterrupt
        returned = self.function(x)
        if not self.noise:
            return returned
        rng = np.random.default_rng(self.evaluated)
        return {name: value + self.noise * (rng.random() - 0.5) for name, value in returned.items()}


class Bench(BlockingBackend):
    """A paid device of eight qubits, so that each circuit holds several pieces side by side."""

    name = "bench"

    def __init__(self):
        super().__init__(circuit_price=0.3, shot_price=0.01)
        self.circuits_run = 0

    def describe(self, widest):
        return Device("bench", qubits=8, min_shots=10, max_shots=60)

    def execute(self, circuit, shots, seed):
        self.circuits_run += 1
        return hgqga.get_backend("numpy").run(Batch.of([circuit]), shots, seed)[0]


class Call:
    """A seeded call of the library. `options` are its keywords, but for these.

    `stop_at` is the evaluation at which the stopped journal ends. `budgets` holds each `maxfev`
    with which the call is made in turn, and `noise` is that of `Objective`. A `backend` may be a
    class, of which each call gets a new object.
    """

    def __init__(self, function, bounds=BOX, *, stop_at=None, budgets=(None,), noise=0, **options):
        self.function, self.bounds, self.options = function, bounds, options
        self.stop_at, self.budgets, self.noise = stop_at, budgets, noise

    @property
    def is_adaptive(self):
        algorithm = self.options.get("algorithm")
        return algorithm == "adaptive" or isinstance(algorithm, hgqga.Adaptive)

    def objective(self, **counting):
        return Objective(self.function, self.noise, **counting)

    def run(self, objective, **changes):
        """The result of each run, at the last of the budgets. `changes` replace keywords."""
        options = {"seed": SEED, "maxfev": self.budgets[-1], **self.options, **changes}
        if isinstance(options.get("backend"), type):
            options["backend"] = options["backend"]()
        if options.pop("by_hand", False):
            return [ask_and_tell(objective, self.bounds, **options)]
        if options.pop("maximize", False):
            return [hgqga.maximize(objective, self.bounds, **options)]
        return hgqga.minimize_many(objective, self.bounds, options.pop("runs", 1), **options)

    def run_each_budget(self, objective, journal):
        for maxfev in self.budgets:
            results = self.run(objective, maxfev=maxfev, journal=journal)
        return results


def ask_and_tell(objective, bounds, **options):
    """A run of an `Optimizer` that is told one value at a time, the last asked point's first."""
    with hgqga.Optimizer(bounds, **options) as optimizer:
        while not optimizer.done:
            point = optimizer.ask()[-1]
            optimizer.tell([objective(point)], x=[point])
        return optimizer.result()


ADAPTIVE = {"algorithm": "adaptive", "budgets": [30]}
BIT_STRING = {"bounds": [(0, 1)] * 12, "integrality": True}
CALLS = {
    "inequality": Call(ripples, stop_at=23, runs=2, constraints=[IN_A_DISC, UNDER_A_LINE]),
    "inequality_adaptive": Call(ripples, stop_at=19, constraints=IN_A_DISC, **ADAPTIVE),
    "equality_adaptive": Call(ripples, stop_at=13, constraints=ON_A_PARABOLA, **ADAPTIVE),
    "outputs": Call(loaded, stop_at=11, algorithm="hqga"),
    "limits": Call(loaded, stop_at=32, budgets=[30], runs=2, limits=LOAD_LIMIT),
    "limits_adaptive": Call(loaded, stop_at=21, limits=LOAD_LIMIT, **ADAPTIVE),
    "choices": Call(
        beam, PARTS, stop_at=14, budgets=[30], limits=STRESS_LIMIT, constraints=NOT_TOO_TALL
    ),
    "choices_adaptive": Call(beam, PARTS, stop_at=17, limits=STRESS_LIMIT, **ADAPTIVE),
    "qea": Call(weighted_bits, stop_at=47, budgets=[40], algorithm="qea", runs=2, **BIT_STRING),
    "ga": Call(patchy, stop_at=45, budgets=[40], algorithm="ga", runs=2),
    "maximize": Call(loaded, stop_at=17, budgets=[30], maximize=True, limits=LOAD_LIMIT),
    "prior": Call(loaded, stop_at=12, prior=PRIOR_WITH_OUTPUTS, limits=LOAD_LIMIT, **ADAPTIVE),
    "noisy": Call(
        loaded,
        stop_at=29,
        budgets=[40],
        noise=0.2,
        algorithm=hgqga.Adaptive(noisy=True),
        limits=LOAD_LIMIT,
    ),
    "cache": Call(loaded, stop_at=25, runs=2, cache=True, limits=LOAD_LIMIT),
    "grown": Call(loaded, stop_at=20, budgets=[14, 30], x0=[1, 1], limits=LOAD_LIMIT),
    "grown_qea": Call(ripples, stop_at=25, budgets=[15, 35], algorithm="qea"),
    "grown_adaptive": Call(
        beam, PARTS, stop_at=21, budgets=[14, 28], algorithm="adaptive", limits=STRESS_LIMIT
    ),
    "optimizer": Call(beam, PARTS, stop_at=8, budgets=[18], by_hand=True, limits=STRESS_LIMIT),
    "optimizer_adaptive": Call(
        ripples, stop_at=19, budgets=[24], by_hand=True, algorithm=hgqga.Adaptive(batch=4)
    ),
    "packed_bank": Call(ripples, stop_at=32, budgets=[36], runs=2, backend=Bench, bank=True),
    "packed_bank_qea": Call(
        weighted_bits,
        stop_at=15,
        budgets=[40],
        algorithm="qea",
        backend=Bench,
        bank=True,
        **BIT_STRING,
    ),
    "packed_circuits": Call(ripples, stop_at=8, budgets=[15], backend=Bench),
    "packed_arrays": Call(  # over 1,000 numbers in a step, which a journal keeps in base 64
        lambda x: {"fun": ripples(x), "load": x[0]},
        [(-2, 2)],
        stop_at=1500,
        budgets=[6],
        runs=340,
        vectorized=True,
        limits=LOAD_LIMIT,
    ),
}


def digest(arrays):
    """A hash of the shape and every digit of these arrays."""
    text = json.dumps([np.asarray(array).tolist() for array in arrays])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def described(results):
    """What a call found, as data that is equal to its own copy from JSON, even with NaN in it.

    The first run's answer and values can be read. All runs' count in the digests.
    """
    first, histories = results[0], [result.history for result in results]
    answers = [[r.fun, r.fun_error, r.maxcv, r.nfev, r.success, *r.x] for r in results]
    outputs = [
        part for own in histories for output in sorted(own.outputs.items()) for part in output
    ]
    return {
        "answer": json.dumps([first.params, first.fun, first.outputs], sort_keys=True),
        "evaluations": sum(result.nfev for result in results),
        "values": list(map(repr, first.history.fun.tolist())),
        "digest of points": digest(own.x for own in histories),
        "digest of values": digest(own.fun for own in histories),
        "digest of outputs": digest([*outputs, *(own.maxcv for own in histories)]),
        "digest of answers": digest(answers),
    }


def write_json(path, data):
    """One line for each key, so that a change to the file shows which cases have changed."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_journals(folder):
    """Beside the journals, `found.json` holds what the release read from each."""
    folder.mkdir()
    found = {}
    for name, call in CALLS.items():
        for stem, stop_at in (name, None), (f"{name}_stopped", call.stop_at):
            journal, finished = folder / f"{stem}.jsonl", False
            with contextlib.suppress(KeyboardInterrupt):
                call.run_each_budget(call.objective(stop_at=stop_at), journal)
                finished = True
            assert finished == (stop_at is None), stem
            found[stem] = described(hgqga.load(journal))
    write_json(folder / "found.json", found)
    run_with_a_problem_in_args(lambda x, problem: x[0], folder / "problem_in_args.jsonl")


def run_with_a_problem_in_args(objective, journal):
    """The fingerprint of `args` then covers an object that each release lays out in its own way."""
    args = (hgqga.get_problem("sphere"),)
    return hgqga.minimize(objective, (0, 1), args=args, maxfev=3, seed=SEED, journal=journal)


class Job(NamedTuple):
    """A command's overrides, and the evaluation at which its stopped folder ends."""

    stop_at: int
    overrides: str


JOBS = {
    "run": Job(20, "problem=beam.yaml runs=2 maxfev=24"),
    "run_adaptive": Job(12, "problem=beam.yaml algorithm=adaptive prior=old.csv maxfev=20"),
    "compare": Job(
        95,
        "task=compare algorithm=qea task.problems=[bits.yaml,knapsack] task.rivals=[ga,coin]"
        " task.tuning_runs=0 runs=2 maxfev=30",
    ),
    "tune": Job(
        30, "task=tune problem=beam.yaml algorithm=ga task.grid.individuals=[4,6] runs=2 maxfev=12"
    ),
    "sweep": Job(30, "-m problem=beam.yaml algorithm=hqga,ga,random runs=2 maxfev=12"),
}
FILES = {  # the user's project, in which every job is started
    "model.py": """\
import os
from pathlib import Path

def note(point):
    calls = Path("calls")
    earlier = calls.read_text() if calls.exists() else ""
    if str(earlier.count("\\n") + 1) == os.environ.get("STOP_AT"):
        raise KeyboardInterrupt
    calls.write_text(f"{earlier}{point}\\n")

def beam(part):
    note(list(part.values()))
    area = part["width"] * part["height"]
    weight = area * {"steel": 1.3, "tin": 1.1, "4.7n": 0.8}[part["metal"]] + 0.3 * part["ribs"]
    return {"weight": weight, "stress": 60 / (area * part["height"] + part["ribs"]), "area": area}

def bits(x):
    note("".join(str(int(bit)) for bit in x))
    return sum((place * 7 % 5 - 1.5) * bit for place, bit in enumerate(x))

def bowl(x):
    note(x.tolist())
    return (x[0] - 0.3) * (x[0] - 0.3)

not_too_tall = {"type": "ineq", "fun": lambda part: 2 * part["width"] - part["height"]}
""",
    "beam.yaml": """\
function: model.py:beam
variables:
  width: [1, 4]
  height: {low: 1, high: 6, step: 0.25}
  ribs: {low: 0, high: 5, integer: true}
  metal: {choices: [steel, tin, 4.7n]}
value: weight
limits:
  stress: [null, 4]
constraints: model.py:not_too_tall
""",
    "bits.yaml": f"""\
function: model.py:bits
bounds: {[[0, 1]] * 10}
integrality: true
maximize: true
""",
    "bowl.yaml": "function: model.py:bowl\nbounds: [[-2, 2]]\n",
    "old.csv": "width,height,ribs,metal,fun,stress\n2,3,2,tin,7.2,3\n1,1,0,4.7n,0.8,60\n",
}


def write_project():
    """Put the user's files in the current folder."""
    for name, text in FILES.items():
        Path(name).write_bytes(text.encode())


@contextlib.contextmanager
def project_stored_as(folder):
    """Work in a new project, and then store all that was added to it.

    That is the job's own folder `out`, and `calls`, with a line for each evaluated point.
    """
    with tempfile.TemporaryDirectory(prefix="job") as project, contextlib.chdir(project):
        write_project()
        yield
        left_out = shutil.ignore_patterns(*FILES, ".hydra", "*.log", "__pycache__")
        shutil.copytree(project, folder, ignore=left_out)
    release = Path(hgqga.__file__).parents[1]
    for path in folder.rglob("*.*"):  # the writer's own paths mean nothing elsewhere
        content = path.read_bytes().replace(project.encode(), PROJECT.encode())
        path.write_bytes(content.replace(bytes(release), b"/hgqga"))


def start_job(overrides):
    """Run the command with `out` as its folder, and return its exit status."""
    arguments = overrides.split()
    place = f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir=out"
    return main([*arguments, f"seed={SEED}", "report=false", place])


def write_jobs(folder):
    for name, job in JOBS.items():
        for stem, stop_at, status in (name, None, 0), (f"{name}_stopped", job.stop_at, 130):
            os.environ["STOP_AT"] = str(stop_at)
            with project_stored_as(folder / stem):
                assert start_job(job.overrides) == status, stem


if __name__ == "__main__":
    print("Writing with", hgqga.__file__)
    write_journals(Path("journals").absolute())
    write_jobs(Path("jobs").absolute())
