"""The command's tasks. Each takes a job's configuration, runs its calls and writes its files.

Each task returns the job's outcome: the few values that a sweep's table shows of it. The default
task, `optimize`, has a module of its own.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import HGQGA, Algorithm
from hgqga.algorithms.registry import algorithm_names
from hgqga.api.studies import Study
from hgqga.backends.registry import get_backend
from hgqga.cli import arguments, build, user_code
from hgqga.cli.conf import Config, as_list
from hgqga.cli.optimize import optimize
from hgqga.cli.problem import build_problem, build_problems
from hgqga.cli.terminal import Unsuccessful, show
from hgqga.engine.runner import Runner
from hgqga.files import versions
from hgqga.problems.catalogue import DEFAULT_PROBLEMS, ONE_VARIABLE
from hgqga.studies.compare import run_comparison
from hgqga.studies.contest import Findings
from hgqga.studies.plan import Contender, StudyPlan, plan_study
from hgqga.studies.robustness import run_robustness
from hgqga.studies.tune import run_tuning

_MAX_QUBITS_TO_DRAW = 200  # a picture of more is of no use


def run(config: Config, folder: Path, runner: Runner, overrides: Sequence[str]) -> dict[str, Any]:
    """Do the configured task, write its files in `folder`, and return the job's outcome."""
    tasks: dict[str, Callable[[Config, Path, Runner], dict[str, Any]]] = {
        "optimize": optimize,
        "draw": _draw,
        "tune": partial(_tune, overrides=overrides),
        "compare": partial(_compare, overrides=overrides),
        "robustness": _robustness,
        "validate": _validate,
    }
    task = tasks[checks.choice("task", config["task"]["name"], tasks)]
    with user_code.one_line_errors():
        return task(config, folder, runner)


# The studies


def _tune(config: Config, folder: Path, runner: Runner, overrides: Sequence[str]) -> dict[str, Any]:
    """Run every setting of the grid on every problem, and show the winners."""
    plan = _plan(config, folder, overrides, rivals=None)
    return _publish(run_tuning(runner, plan), config, folder)


def _compare(
    config: Config, folder: Path, runner: Runner, overrides: Sequence[str]
) -> dict[str, Any]:
    """Compare the algorithm with its rivals, and show the verdicts."""
    task = config["task"]
    plan = _plan(config, folder, overrides, task.get("rivals"))
    return _publish(run_comparison(runner, plan, task["tuning_runs"]), config, folder)


def _robustness(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the same runs on the backend and on a noiseless one, and show whether they differ."""
    task = config["task"]
    noiseless = build.build_backend(task["noiseless"])
    chosen = build_problems(config, ONE_VARIABLE)
    bases = build.build_trials(
        config, folder, chosen, build.build_backend(config["backend"]), noiseless
    )
    findings = run_robustness(runner, bases, noiseless, task["alpha"], task.get("rechecks"))
    return _publish(findings, config, folder)


def _validate(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Test the backends' samples against exact probabilities, and show whether they agree."""
    from hgqga.studies.validation import study  # late: it loads scipy.stats

    task = config["task"]
    specs = as_list(task["backends"]) + as_list(config.get("backend"))
    backends = [build.build_backend(spec) for spec in specs] or study.noiseless_backends()
    # Two devices from the user's code may share a name, so their sources count too.
    sources = [str(build.backend_specs({"backend": spec})) for spec in specs]
    labels = [str(backend) for backend in backends]
    if len(set(zip(labels, sources, strict=False))) < len(specs):
        raise checks.BadValue(f"task.backends must name different backends, got {labels}")
    chosen, reference = [build_problem(config["problem"])], get_backend("numpy")
    (base,) = build.build_trials({**config, "bank": False}, folder, chosen, reference, *backends)
    limits = task["shots"], task["alpha"], task["max_flip_rate"]
    return _publish(study.validate(runner, base, backends, *limits), config, folder)


def _plan(config: Config, folder: Path, overrides: Sequence[str], rivals: Any) -> StudyPlan:
    """Read the problems, algorithms and grid of a tuning study or comparison from `config`."""
    task, chosen = config["task"], build_problems(config, DEFAULT_PROBLEMS)
    bases = build.build_trials(config, folder, chosen, build.build_backend(config["backend"]))
    subject = _read_algorithm(config["algorithm"], "algorithm")
    if rivals is not None:
        rivals = map(_read_rival, as_list(rivals))
    grid, typed_keys = task["grid"] or {}, _typed_grid_keys(overrides)
    return plan_study(bases, subject, rivals, grid, typed_keys, task.get("rechecks"), "task.")


def _read_rival(value: object) -> str | Contender:
    """Read an item of `task.rivals`: keep a plain name, or build the algorithm it describes."""
    if isinstance(value, str) and not build.names_code(value):
        return value
    return _read_algorithm(value, "task.rivals")


def _read_algorithm(value: object, key: str) -> Contender:
    """Build an algorithm from the value of the config `key`, labelled for use in a study.

    The settings that the value gives are marked so that tuning does not vary them.
    """
    algorithm, node = build.algorithm_and_node(value, key)
    label = algorithm.name
    if "class" not in node:
        label = checks.choice(key, node["name"], algorithm_names())
    return Contender(
        label, algorithm, pinned=tuple(node), typed_name=build.algorithm_argument(node)
    )


def _typed_grid_keys(overrides: Sequence[str]) -> list[str]:
    """Return the grid keys that the user typed, as `task.grid.mu=...` or `task.grid={mu:...}`."""
    typed = arguments.as_mapping(overrides)
    keys = [key.removeprefix("task.grid.") for key in typed if key.startswith("task.grid.")]
    return keys + re.findall(r"(\w+)\s*:", typed.get("task.grid", ""))


def _publish(findings: Findings, config: Config, folder: Path) -> dict[str, Any]:
    """Write a study's files, print its tables, and return the job's outcome."""
    study = Study(findings, config)
    study.save(folder, report=False)
    show(study.heading, *findings.tables)
    if config["report"]:
        study.write_report(folder)
    show(f"\nOutput: {folder}")
    if findings.failure:
        raise Unsuccessful(findings.failure)
    return {"seed": config["seed"], "runs": len(findings.rows), **findings.headline}


# Drawing a circuit


def _draw(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Run as far as the chosen generation, and write its circuit as text, QASM and pictures."""
    with checks.require_extra("pennylane", "task=draw"):
        from hgqga.reports.circuit import as_figure, as_qasm, as_text
    call = build.build_call({**config, "runs": 1}, folder, always_journal=False)
    algorithm = call.settings.algorithm
    title, batch_count = _generation_to_draw(algorithm, config["task"])
    workloads = call.settings.workloads()
    if call.problem.space.has_free_variables and not workloads:
        raise checks.BadValue(f"{algorithm.name} makes no circuits to draw")
    for work in workloads:
        checks.whole("the number of qubits to draw", work.example.width, 1, _MAX_QUBITS_TO_DRAW)
    runner.announce([call])
    batches = runner.circuits(call, batch_count)
    if len(batches) < batch_count:
        raise checks.BadValue(f"the run ended after {len(batches)} circuit(s), before {title}")

    circuit = batches[-1][0]
    labels, note = [f"q{qubit}" for qubit in range(circuit.width)], ""
    if isinstance(algorithm, HGQGA):
        length = circuit.width // algorithm.chromosomes
        labels = [f"q{qubit // length}_{qubit % length}" for qubit in range(circuit.width)]
        note = "Wire qi_j is qubit j of chromosome i. In circuit.qasm the wires keep this order."
    lead = f"{algorithm.name} on {call.problem.name}, seed {config['seed']}: {title}"
    text = as_text(circuit, labels)
    (folder / "circuit.txt").write_text(text + "\n", encoding="utf-8")
    (folder / "circuit.qasm").write_text(as_qasm(circuit), encoding="utf-8")
    show(lead, text)
    if config["report"]:
        from hgqga.reports.page import Picture, Section, settings_section, write_report

        figure = as_figure(circuit, labels)
        figure.savefig(folder / "circuit.png", dpi=80)
        sections = [Section(text=note, pictures=[Picture("circuit", figure)])]
        write_report(folder, "Circuit", lead, [*sections, settings_section(config, versions())], {})
    show(f"\nOutput: {folder}")
    return {"seed": config["seed"]}


def _generation_to_draw(algorithm: Algorithm, task: Config) -> tuple[str, int]:
    """Return a title for the generation that `task` names, and how many batches lead up to it."""
    generation = task["generation"]
    if not isinstance(algorithm, HGQGA):  # its circuits belong to no level
        checks.whole(f"task.level of {algorithm.name}", task["level"], 1, 1)
        number = checks.whole("task.generation", generation or 0, 0)
        return f"the first circuit of batch {number}", number + 1
    level = checks.whole("task.level", task["level"], 1, algorithm.levels)
    generation = min(1, algorithm.iterations) if generation is None else generation
    generation = checks.whole("task.generation", generation, 0, algorithm.iterations)
    batch_count = (level - 1) * (algorithm.iterations + 1) + generation + 1
    return f"level {level}, generation {generation}", batch_count
