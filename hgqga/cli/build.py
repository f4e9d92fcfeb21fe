"""Builds the library's objects from a job's configuration: algorithms, backends, calls and trials.

An algorithm's node (its mapping in the configuration) holds its name and its settings. For a user's
class it also holds a spec such as `mine.py:Mine` under `class`, which is a keyword of Python and so
never the name of a setting. A backend's node is alike, and its device may be a spec too:
`lab.py:make`.
"""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import algorithm_class, as_class
from hgqga.backends import Backend, credentials
from hgqga.backends.noise import known_noise
from hgqga.backends.registry import as_backend, backend_names, make_backend
from hgqga.call import SETTING_KEYWORDS, Call, Settings
from hgqga.cli import user_code
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import build_problem
from hgqga.journal import CallJournal
from hgqga.problems.problem import Problem
from hgqga.studies.trial import Trial, base_trial

NO_CREDENTIALS = (
    "a credential is never a setting, since settings are saved. Put it in the provider's "
    "environment variable, such as QISKIT_IBM_TOKEN or IONQ_API_KEY, or in its saved account; or "
    "make the device in a function of yours: backend.device=lab.py:make"
)
_NOT_SETTINGS = ("name", "class")
_SDK_BACKENDS = ("pennylane", "qiskit", "cirq")  # a plugin's device may be any text


def names_code(value: object) -> bool:
    """Return True if a value points to the user's code, as `mine.py:Mine`, and is no plain name."""
    return isinstance(value, str) and (":" in value or value.endswith(".py"))


# Algorithms.


def build_algorithm(node: Config) -> Algorithm:
    """Make an algorithm from its config mapping. Raise if a setting is unknown or missing."""
    cls = _load_algorithm_class(node)
    settings = {key: value for key, value in node.items() if key not in _NOT_SETTINGS}
    field_names = fields.of(cls)
    checks.keywords(f"a setting of {cls.name}", settings, field_names)
    defaults = cls.defaults()
    if missing := [key for key in field_names if key not in defaults and key not in settings]:
        raise checks.BadValue(
            f"{cls.name} has no default for {missing[0]}, so give it: algorithm.{missing[0]}=..."
        )
    return cls(**fields.from_plain(cls, settings))


def algorithm_and_node(value: object, key: str) -> tuple[Algorithm, dict[str, Any]]:
    """Make the algorithm that a config value describes, and return it with its full mapping.

    The value is a name, a class such as `mine.py:Mine`, or a mapping that holds either with
    settings. Errors name the config `key`.
    """
    node = dict(value) if isinstance(value, Mapping) else {"name": value}
    name = node.get("class", node.get("name"))
    if not isinstance(name, str):
        raise checks.BadType(
            f"{key} must hold names, classes such as mine.py:Mine, or mappings such as "
            f"{{name: hgqga, mu: 0.3}}; got {checks.quote(value)}"
        )
    if names_code(name):
        node["class"] = name
    return build_algorithm(node), node


def default_algorithm_node(name_or_spec: str) -> dict[str, Any]:
    """Return a config mapping with the default settings of a plugin's or a user's algorithm."""
    node: dict[str, Any] = {"name": name_or_spec}
    if names_code(name_or_spec):
        node["class"] = user_code.absolute_spec(name_or_spec, [Path.cwd()])
        node["name"] = _load_algorithm_class(node).name
    for key, value in _load_algorithm_class(node).defaults().items():
        # Hydra must not take a default for an interpolation.
        node[key] = value.replace("${", r"\${") if isinstance(value, str) else value
    return node


def algorithm_argument(node: Config) -> str:
    """Return what to type after `algorithm=`, in the current folder, to choose this algorithm."""
    if "class" not in node:
        return str(node["name"])
    source, _, name = node["class"].rpartition(":")
    if Path(source).is_relative_to(Path.cwd()):
        source = str(Path(source).relative_to(Path.cwd()))
    return f"{source}:{name}"


def _load_algorithm_class(node: Config) -> type[Algorithm]:
    if (spec := node.get("class")) is None:
        cls = algorithm_class(node.get("name"))  # type: ignore[arg-type]  # it checks
    else:
        cls = as_class(user_code.load(str(spec), Path.cwd(), "algorithm"), str(spec))
    user_code.register_algorithm_classes(
        parent
        for parent in cls.__mro__
        if issubclass(parent, Algorithm) and not fields.is_built_in(parent)
    )
    return cls


# Backends.


def build_backend(description: object) -> Backend:
    """Return the backend that a name, `name:device`, `lab.py:Class` or a mapping describes."""
    node = _backend_node(description)
    if "class" in node:
        options = {key: value for key, value in node.items() if key not in _NOT_SETTINGS}
        return _build_users_backend(str(node["class"]), options)
    if spec := _device_spec(node):
        node["device"] = user_code.load_device(spec)
    elif node.get("name") == "pool" and isinstance(node.get("backends"), list):
        node["backends"] = list(map(build_backend, node["backends"]))
    return as_backend(node or description)


def _build_users_backend(spec: str, options: Config) -> Backend:
    """Make a backend from the user's class that `spec` names."""
    cls = user_code.load(spec, Path.cwd(), "backend")
    if not (isinstance(cls, type) and issubclass(cls, Backend)):
        raise checks.BadType(
            f"{spec} must be a subclass of hgqga.Backend, got {checks.quote(cls)}. An SDK's device "
            f"goes with its backend, as in backend=qiskit backend.device={spec}"
        )
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))
        raise checks.BadType(f"the backend {cls.__name__} must define {missing}")
    user_code.register_backend_class(cls)
    return make_backend(cls, cls.__name__, options)


def names_backend_class(text: str) -> bool:
    """Return True if text points to the user's backend, and is no name or `name:device`."""
    source = text.partition(":")[0]
    if not names_code(text) or source.lower() in backend_names():
        return False
    # `pennylan:default.qubit` is a misspelt name, and no module.
    return ".py" in text or "." not in text.rpartition(":")[2]


def backend_class_node(spec: str) -> dict[str, Any]:
    """Return the config mapping of the user's backend class that `lab.py:Class` names."""
    return {"name": spec.rpartition(":")[2], "class": user_code.absolute_spec(spec, [Path.cwd()])}


def backend_specs(config: Config) -> dict[str, str]:
    """Return each backend or device that is given as code, as `lab.py:make`, by its dotted key."""
    specs: dict[str, str | None] = {}
    for key, node in _backend_nodes(config):
        specs |= {f"{key}.device": _device_spec(node), f"{key}.class": node.get("class")}
    return {key: spec for key, spec in specs.items() if spec}


def refuse_credentials(config: Config) -> None:
    """Raise if any backend of a job has a device option that is named like a credential."""
    for key, node in _backend_nodes(config):
        if node.get("name") in _SDK_BACKENDS:
            for name in credentials.find_credential_keys(node.get("options")):
                raise checks.BadValue(f"{key}.options has {name}, but {NO_CREDENTIALS}")


def _backend_nodes(config: Config) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the dotted key and the config mapping of each backend, pools' members included."""
    task = config.get("task") or {}
    queue = [("backend", config.get("backend")), ("task.noiseless", task.get("noiseless"))]
    queue += [(f"task.backends.{i}", item) for i, item in enumerate(as_list(task.get("backends")))]
    for key, description in queue:
        node = _backend_node(description)
        yield key, node
        if node.get("name") == "pool":
            members = enumerate(as_list(node.get("backends")))
            queue += [(f"{key}.backends.{i}", member) for i, member in members]


def _backend_node(description: object) -> dict[str, Any]:
    if isinstance(description, str) and not names_backend_class(description):
        name, _, device = description.partition(":")
        return {"name": name, "device": device} if device else {"name": name}
    node = {"name": description} if isinstance(description, str) else description
    if not isinstance(node, Mapping):
        return {}
    if "class" not in node and names_backend_class(str(node.get("name"))):
        return {**node, **backend_class_node(node["name"])}
    return dict(node)


def _device_spec(node: Config) -> str | None:
    is_sdk = str(node.get("name")).lower() in _SDK_BACKENDS
    return node["device"] if is_sdk and names_code(node.get("device")) else None


# Calls and trials, and their journals.


def build_call(config: Config, folder: Path, *, always_journal: bool) -> Call:
    """Turn a job's configuration into a `Call`: its problem, settings and backend.

    The call gets a journal in `folder` if its work is costly to repeat, or if `always_journal` is
    set.
    """
    problem, backend = build_problem(config["problem"]), build_backend(config["backend"])
    journal = folder / "journal.jsonl"
    # The seed alone cannot reproduce a prior, or evaluations that a journal already holds.
    keeps_journal = (
        always_journal
        or config["prior"]
        or journal.exists()
        or _needs_journal(config, [problem], [backend])
    )
    settings = _build_settings(config, problem, folder)
    return Call(settings, backend, journal if keeps_journal else None)


def build_trials(
    config: Config, folder: Path, problems: Sequence[Problem], backend: Backend, *others: Backend
) -> list[Trial]:
    """Return the job's settings and backend for each problem, as templates for a study's runs.

    The runs keep journals if they are costly on `backend`, or on any of the study's `others`.
    """
    journal_folder = folder if _needs_journal(config, problems, [backend, *others]) else None
    return [
        base_trial(_build_settings(config, problem, folder), backend, journal_folder)
        for problem in problems
    ]


def journal_paths(folder: Path) -> list[Path]:
    """Return the paths of the journals in a job's folder."""
    return [*folder.glob("journal*.jsonl"), *folder.glob("journals/*.jsonl")]


def _build_settings(config: Config, problem: Problem, folder: Path) -> Settings:
    algorithm = build_algorithm(config["algorithm"])
    keywords = {name: config[name] for name in SETTING_KEYWORDS}
    keywords["prior"] = _prior(config, problem, folder)
    return Settings(problem, algorithm, runs=config["runs"], **keywords)


def _prior(config: Config, problem: Problem, folder: Path) -> Any:
    """Return the value of the config key `prior`, which names a file of earlier evaluations.

    If that file is gone, return the evaluations that a journal in `folder` has stored instead.
    """
    prior = config["prior"]
    if isinstance(prior, str) and not Path(prior).expanduser().exists():
        for journal in map(CallJournal, journal_paths(folder)):
            if (stored := journal.read_prior()) and journal.has_space(problem.space):
                return stored
    return prior


def _needs_journal(
    config: Config, problems: Sequence[Problem], backends: Sequence[Backend]
) -> bool:
    """Return False if the work is cheap to repeat: built-in problems on plain simulators.

    A job with `max_time` always needs a journal, in order to go on where it stopped.
    """
    is_costly = any(backend.paid or known_noise(backend) is None for backend in backends)
    all_built_in = all(problem.built_in for problem in problems)
    return is_costly or not all_built_in or config["max_time"] is not None
