"""The tasks: each takes a job's configuration, runs its calls and writes its files."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import HGQGA
from hgqga.algorithms.registry import algorithm_names
from hgqga.api.studies import Study
from hgqga.backends import Backend
from hgqga.backends.registry import get_backend
from hgqga.call import Call
from hgqga.cli import arguments, build, conf, user_code
from hgqga.cli.build import build_backend, device_specs
from hgqga.cli.conf import Config, as_list
from hgqga.cli.optimize import optimize
from hgqga.cli.problem import build_problem, build_problems
from hgqga.cli.terminal import Unsuccessful, show
from hgqga.engine.runner import Runner
from hgqga.files import versions
from hgqga.problems.catalogue import DEFAULT_PROBLEMS, ONE_VARIABLE
from hgqga.studies import compare as comparison
from hgqga.studies import robustness as robustness_study
from hgqga.studies import tune as tuning
from hgqga.studies.compare import Contender, named
from hgqga.studies.contest import Findings
from hgqga.studies.trial import Trial
from hgqga.studies.tune import PAPER, Grid

# `task=draw`: the circuit of one generation of a real run.


MAX_WIDTH = 200  # qubits; a picture of more is of no use


def draw(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Run as far as the chosen generation, and write its circuit as text, QASM and pictures."""
    with checks.require_extra("pennylane", "task=draw"):
        from hgqga.reports import circuit as drawing
    call = build.build_call({**config, "runs": 1}, folder, always_journal=False)
    title, count = _chosen(call, config["task"])
    workloads = call.settings.workloads()
    if call.problem.space.has_free_variables and not workloads:
        raise checks.BadValue(f"{call.settings.algorithm.name} makes no circuits to draw")
    for work in workloads:
        checks.whole("the number of qubits to draw", work.example.width, 1, MAX_WIDTH)
    runner.announce([call])
    batches = runner.circuits(call, count)
    if len(batches) < count:
        raise checks.BadValue(f"the run ended after {len(batches)} circuit(s), before {title}")
    circuit, algorithm = batches[-1][0], call.settings.algorithm
    labels, note = [f"q{qubit}" for qubit in range(circuit.width)], ""
    if isinstance(algorithm, HGQGA):
        length = circuit.width // algorithm.chromosomes
        labels = [f"q{qubit // length}_{qubit % length}" for qubit in range(circuit.width)]
        note = "Wire qi_j is qubit j of chromosome i. In circuit.qasm the wires keep this order."
    lead = f"{algorithm.name} on {call.problem.name}, seed {config['seed']}: {title}"
    text = drawing.as_text(circuit, labels)
    (folder / "circuit.txt").write_text(text + "\n", encoding="utf-8")
    (folder / "circuit.qasm").write_text(drawing.as_qasm(circuit), encoding="utf-8")
    show(lead, text)
    if config["report"]:
        from hgqga.reports.page import Picture, Section, settings_section, write_report

        figure = drawing.as_figure(circuit, labels)
        figure.savefig(folder / "circuit.png", dpi=80)
        sections = [Section(text=note, pictures=[Picture("circuit", figure)])]
        write_report(folder, "Circuit", lead, [*sections, settings_section(config, versions())], {})
    show(f"\nOutput: {folder}")
    return {"seed": config["seed"]}


def _chosen(call: Call, task: Config) -> tuple[str, int]:
    """The generation in words, and how many batches a run has made once it has made that one."""
    algorithm, generation = call.settings.algorithm, task["generation"]
    if not isinstance(algorithm, HGQGA):  # its circuits belong to no level
        checks.whole(f"task.level of {algorithm.name}", task["level"], 1, 1)
        number = checks.whole("task.generation", generation or 0, 0)
        return f"the first circuit of batch {number}", number + 1
    level = checks.whole("task.level", task["level"], 1, algorithm.levels)
    generation = min(1, algorithm.iterations) if generation is None else generation
    generation = checks.whole("task.generation", generation, 0, algorithm.iterations)
    count = (level - 1) * (algorithm.iterations + 1) + generation + 1
    return f"level {level}, generation {generation}", count


# `task=tune`, `task=compare` and `task=robustness`, and what every study shows.


def tune(config: Config, folder: Path, runner: Runner, overrides: Sequence[str]) -> dict[str, Any]:
    """Every setting of the grid on every problem."""
    bases, typed = (
        _bases(config, folder, DEFAULT_PROBLEMS),
        build.algorithm_argument(config["algorithm"]),
    )
    grid, rechecks = _grid(config, overrides), config["task"].get("rechecks")
    return publish(tuning.tune(runner, bases, grid, typed, rechecks), config, folder)


def compare(
    config: Config, folder: Path, runner: Runner, overrides: Sequence[str]
) -> dict[str, Any]:
    """The algorithm against its rivals."""
    task, bases = config["task"], _bases(config, folder, DEFAULT_PROBLEMS)
    subject, rivals = _contender(config["algorithm"], "algorithm"), None
    if task.get("rivals") is not None:
        rivals = [_contender(rival, "task.rivals") for rival in conf.as_list(task["rivals"])]
    grid, counts = _grid(config, overrides), (task["tuning_runs"], task.get("rechecks"))
    return publish(
        comparison.compare(runner, bases, subject, rivals, grid, *counts), config, folder
    )


def robustness(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """The same runs without noise and on the backend."""
    task, noiseless = config["task"], build.build_backend(config["task"]["noiseless"])
    bases, rechecks = _bases(config, folder, ONE_VARIABLE, noiseless), task.get("rechecks")
    findings = robustness_study.robustness(runner, bases, noiseless, task["alpha"], rechecks)
    return publish(findings, config, folder)


def _grid(config: Config, overrides: Sequence[str]) -> Grid:
    """A key that was typed counts for any algorithm, even with the paper's values."""
    axes, given = config["task"]["grid"] or {}, arguments.as_mapping(overrides)
    if not isinstance(axes, dict):
        raise checks.BadType(f"task.grid must map settings to lists, got {checks.quote(axes)}")
    typed = [key.removeprefix("task.grid.") for key in given if key.startswith("task.grid.")]
    typed += re.findall(r"(\w+)\s*:", given.get("task.grid", ""))
    return Grid(axes, [key for key in PAPER if axes.get(key) == PAPER[key] and key not in typed])


def _contender(value: object, key: str) -> Contender:
    if isinstance(value, str) and not build.names_code(value):
        return named(value, key)
    algorithm, node = build.algorithm_and_node(value, key)
    name = (
        algorithm.name if "class" in node else checks.choice(key, node["name"], algorithm_names())
    )
    return Contender(name, algorithm, pinned=tuple(node), typed=build.algorithm_argument(node))


def _bases(config: Config, folder: Path, suite: Sequence[str], *others: Backend) -> list[Trial]:
    chosen = build_problems(config, suite)
    return build.build_trials(
        config, folder, chosen, build.build_backend(config["backend"]), *others
    )


def publish(findings: Findings, config: Config, folder: Path) -> dict[str, Any]:
    """Write and show a study's findings. Returns what a sweep's table shows of them."""
    study = Study(findings, config)
    study.save(folder, report=False)
    show(study.heading, *findings.tables)
    if config["report"]:
        study.write_report(folder)
    show(f"\nOutput: {folder}")
    if findings.failure:
        raise Unsuccessful(findings.failure)
    return {"seed": config["seed"], "runs": len(findings.rows), **findings.headline}


# `task=validate`.


def validate(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Hold the backends against exact probabilities."""
    from hgqga.studies.validation import study  # late: it loads scipy.stats

    task = config["task"]
    chosen = as_list(task["backends"]) + as_list(config.get("backend"))
    backends = [build_backend(spec) for spec in chosen] or study.noiseless_backends()
    # Two devices may share a name.
    places = [str(device_specs({"backend": spec})) for spec in chosen]
    if len(set(zip(map(str, backends), places, strict=False))) < len(chosen):
        labels = [str(backend) for backend in backends]
        raise checks.BadValue(f"task.backends must name different backends, got {labels}")
    problems, reference = [build_problem(config["problem"])], get_backend("numpy")
    (base,) = build.build_trials({**config, "bank": False}, folder, problems, reference, *backends)
    limits = task["shots"], task["alpha"], task["max_flip_rate"]
    return publish(study.validate(runner, base, backends, *limits), config, folder)


# The tasks: each takes a job's configuration, runs its calls and writes its files.


def run(config: Config, folder: Path, runner: Runner, overrides: Sequence[str]) -> dict[str, Any]:
    """Do the task and write its files. Returns what a sweep's table shows of it."""
    tasks: dict[str, Callable[[Config, Path, Runner], dict[str, Any]]] = {
        "optimize": optimize,
        "draw": draw,
        "tune": partial(tune, overrides=overrides),
        "compare": partial(compare, overrides=overrides),
        "robustness": robustness,
        "validate": validate,
    }
    task = tasks[checks.choice("task", config["task"]["name"], tasks)]
    with user_code.one_line_errors():
        return task(config, folder, runner)
