"""Builds a task's calls from its configuration, and decides which keep a journal."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import algorithm_class, as_class
from hgqga.backends import Backend, credentials
from hgqga.backends.noise import known_noise
from hgqga.backends.registry import as_backend
from hgqga.call import SETTING_KEYWORDS, Call, Settings
from hgqga.cli import user_code
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import problem as build_problem
from hgqga.journal import CallJournal
from hgqga.problems.problem import Problem
from hgqga.studies.trial import Trial, base_trial

# Algorithms in the configuration: ours, a plugin's, or a class named as `mine.py:Mine`.
#
# A node holds the name, the settings and, for a user's class, its place under `class`. That is a
# keyword of Python, so no setting can have it as its name.


_NOT_SETTINGS = ("name", "class")


def is_class(typed: str) -> bool:
    """Whether the text names a class, or tries to, and not a registered algorithm."""
    return ":" in typed or typed.endswith(".py")


def node_for(typed: str) -> dict[str, Any]:
    """The node of an algorithm that has no file: its settings, with their defaults."""
    if is_class(typed):
        place = {"class": user_code.anchored(typed, [Path.cwd()])}
        head = {"name": _class_of(place).name, **place}
    else:
        head = {"name": typed}
    defaults = {key: _literal(value) for key, value in _class_of(head).defaults().items()}
    return {**head, **defaults}


def _literal(value: Any) -> Any:
    """A default that Hydra will not take for an interpolation."""
    return value.replace("${", r"\${") if isinstance(value, str) else value


def build_algorithm(node: Config) -> Algorithm:
    """The algorithm that a node describes."""
    kind = _class_of(node)
    settings = {key: value for key, value in node.items() if key not in _NOT_SETTINGS}
    known = fields.of(kind)
    checks.keywords(f"a setting of {kind.name}", settings, known)
    defaults = kind.defaults()
    if missing := [key for key in known if key not in defaults and key not in settings]:
        raise checks.BadValue(
            f"{kind.name} has no default for {missing[0]}, so give it: algorithm.{missing[0]}=..."
        )
    return kind(**fields.from_plain(kind, settings))


def from_value(value: object, key: str) -> tuple[Algorithm, dict[str, Any]]:
    """An algorithm and its node, from a name, a class, or a mapping of either with settings."""
    node = dict(value) if isinstance(value, Mapping) else {"name": value}
    name = node.get("class", node.get("name"))
    if not isinstance(name, str):
        raise checks.BadType(
            f"{key} must hold names, classes such as mine.py:Mine, or mappings such as "
            f"{{name: hgqga, mu: 0.3}}; got {checks.quote(value)}"
        )
    if is_class(name):
        node["class"] = name
    return build_algorithm(node), node


def typed(node: Config) -> str:
    """What follows `algorithm=` in a command that is typed here."""
    if "class" not in node:
        return str(node["name"])
    source, _, name = node["class"].rpartition(":")
    if Path(source).is_relative_to(Path.cwd()):
        source = str(Path(source).relative_to(Path.cwd()))
    return f"{source}:{name}"


def _class_of(node: Config) -> type[Algorithm]:
    if (spec := node.get("class")) is None:
        kind = algorithm_class(node.get("name"))  # type: ignore[arg-type]  # it checks
    else:
        kind = as_class(user_code.load(str(spec), Path.cwd(), "algorithm"), str(spec))
    user_code.answers_for(
        parent
        for parent in kind.__mro__
        if issubclass(parent, Algorithm) and not fields.is_built_in(parent)
    )
    return kind


# Backends in the configuration, whose device may be a function of the user's: `lab.py:make`.


_DOORS = ("pennylane", "qiskit", "cirq")  # a plugin's device may be any text
NO_CREDENTIALS = (
    "a credential is never a setting, since settings are saved. Put it in the provider's "
    "environment variable, such as QISKIT_IBM_TOKEN or IONQ_API_KEY, or in its saved account; or "
    "make the device in a function of yours: backend.device=lab.py:make"
)


def build_backend(spec: object) -> Backend:
    """The backend that a name, `name:device` or a mapping describes."""
    node = _node(spec)
    if code := _code(node):
        node["device"] = user_code.device(code)
    elif node.get("name") == "pool" and isinstance(node.get("backends"), list):
        node["backends"] = list(map(build_backend, node["backends"]))
    return as_backend(node or spec)


def is_code(device: object) -> bool:
    """Whether a device's name is a place in the user's code, or tries to be."""
    return isinstance(device, str) and (":" in device or device.endswith(".py"))


def nodes(config: Config) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every backend that a job names, a pool's members too, each with its key."""
    task = config.get("task") or {}
    specs = {"backend": config.get("backend"), "task.noiseless": task.get("noiseless")}
    specs |= {f"task.backends.{i}": spec for i, spec in enumerate(as_list(task.get("backends")))}
    waiting = list(specs.items())
    for key, spec in waiting:
        yield key, (node := _node(spec))
        if node.get("name") == "pool":
            members = enumerate(as_list(node.get("backends")))
            waiting += [(f"{key}.backends.{i}", member) for i, member in members]


def code_of(config: Config) -> dict[str, str]:
    """The places of the job's devices in the user's code, by their keys."""
    return {f"{key}.device": code for key, node in nodes(config) if (code := _code(node))}


def refuse_credentials(config: Config) -> None:
    """Refuse a device's option that is named like a credential, wherever it was written."""
    for key, node in nodes(config):
        if node.get("name") in _DOORS:
            for name in credentials.named_in(node.get("options")):
                raise checks.BadValue(f"{key}.options has {name}, but {NO_CREDENTIALS}")


def _node(spec: object) -> dict[str, Any]:
    if isinstance(spec, str):
        name, _, device = spec.partition(":")
        return {"name": name, **({"device": device} if device else {})}
    return dict(spec) if isinstance(spec, Mapping) else {}


def _code(node: Mapping[str, Any]) -> str | None:
    is_own = str(node.get("name")).lower() in _DOORS and is_code(node.get("device"))
    return node["device"] if is_own else None


# Builds a task's calls from its configuration, and decides which keep a journal.


def call(config: Config, folder: Path, *, always_journal: bool) -> Call:
    """The one call of a task that is no study."""
    problem, backend = build_problem(config["problem"]), build_backend(config["backend"])
    journal = folder / "journal.jsonl"
    # No seed repeats a prior, nor a course that a journal already holds.
    kept = always_journal or config["prior"] or journal.exists()
    kept = kept or _worth_keeping(config, [problem], [backend])
    return Call(_settings(config, problem, folder), backend, journal if kept else None)


def trials(
    config: Config, folder: Path, problems: Sequence[Problem], backend: Backend, *others: Backend
) -> list[Trial]:
    """For each problem, the trial that a study varies. `others` are its other backends."""
    kept = folder if _worth_keeping(config, problems, [backend, *others]) else None
    return [base_trial(_settings(config, p, folder), backend, kept) for p in problems]


def journals(folder: Path) -> list[Path]:
    """The journals that a job has begun."""
    return [*folder.glob("journal*.jsonl"), *folder.glob("journals/*.jsonl")]


def _settings(config: Config, problem: Problem, folder: Path) -> Settings:
    return Settings(
        problem,
        build_algorithm(config["algorithm"]),
        runs=config["runs"],
        **{name: config[name] for name in SETTING_KEYWORDS}
        | {"prior": _prior(config, problem, folder)},
    )


def _prior(config: Config, problem: Problem, folder: Path) -> Any:
    """`prior`, or if its file is gone and the job has no copy, what a journal holds of it."""
    given, space = config["prior"], problem.space
    if isinstance(given, str) and not Path(given).expanduser().exists():
        for journal in map(CallJournal, journals(folder)):
            if (prior := journal.read_prior()) and journal.has_space(space):
                return prior
    return given


def _worth_keeping(
    config: Config, problems: Sequence[Problem], backends: Sequence[Backend]
) -> bool:
    """Our own functions on a plain simulator are quicker to run again, if there is time."""
    is_paid = any(b.paid or known_noise(b) is None for b in backends)
    return is_paid or not all(p.built_in for p in problems) or config["max_time"] is not None
