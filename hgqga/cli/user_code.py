"""Loads a user's code, named as `model.py:loss` or `package.module:loss`."""

import contextlib
import importlib
import importlib.util
import os
import sys
import traceback
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from hgqga import checks
from hgqga.backends import credentials
from hgqga.evaluation.failures import POINT_ERRORS, EvaluationError

_PREFIX = "_hgqga_user_"
_DEVICE, _CONSTRAINTS = "backend.device", "problem.constraints"  # these need not be callable
_EXAMPLES = {
    "algorithm": ("mine.py:Mine", "class"),
    _DEVICE: ("lab.py:make", "function"),
    _CONSTRAINTS: ("model.py:constraints", "name"),
}


class UserCodeError(Exception):
    """The user's code raised an exception. The command line reports it in a line."""


class _ObjectiveRaised(EvaluationError):
    by_name = False  # the function knows its point as x


@dataclass(frozen=True)
class UserFunction:
    """The objective that `spec` names. Any process can load it, since it pickles as text.

    `value` is the key of the objective in the dict that the function returns, if that is not "fun".
    """

    spec: str
    cwd: Path
    value: str | None = None

    @property
    def name(self) -> str:
        """The function's own name."""
        return self.spec.rpartition(":")[2]

    def __call__(self, x: Any, *args: Any) -> Any:
        function = self.load()
        try:
            returned = function(x, *args)
        except POINT_ERRORS as error:
            raise _ObjectiveRaised(f"{self.name} raised {described(error)}") from error
        if self.value is None:
            return returned
        if not isinstance(returned, Mapping) or self.value not in returned:
            raise _ObjectiveRaised(
                f"{self.name} returned no output {self.value}",
                f"It returned {checks.quote(returned)}",
            )
        outputs = {name: each for name, each in returned.items() if name != self.value}
        return {**outputs, "fun": returned[self.value]}

    def load(self) -> Callable[..., Any]:
        """The function itself."""
        function: Callable[..., Any] = load(self.spec, self.cwd, "problem.function")
        return function

    __wrapped__ = property(load)  # for `inspect.unwrap`

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.load()  # on arrival in a worker, so that its imports do not count towards `timeout`


def anchored(spec: str, folders: Sequence[Path]) -> str:
    """The spec with its file's absolute path, in the first of the folders that has the file."""
    source, _, name = spec.rpartition(":")
    if source.isidentifier() and (folders[0] / f"{source}.py").is_file():
        source += ".py"
    if not source.endswith(".py"):
        return spec
    paths = [folder / Path(source).expanduser() for folder in folders]
    return f"{next((path for path in paths if path.is_file()), paths[0]).resolve()}:{name}"


def load(spec: str, cwd: Path, key: str) -> Any:
    """The object that `spec` names. `key` is the setting that gave the spec."""
    source, _, name = spec.rpartition(":")
    example, kind = _EXAMPLES.get(key, ("model.py:loss", "function"))
    if not source or not name:
        raise checks.BadValue(f"{key} must look like {example}, got {checks.quote(spec)}")
    if (source, cwd) not in _loaded:  # once, though it may hold a function and its constraints
        _loaded[source, cwd] = _import(anchored(spec, [cwd]).rpartition(":")[0], cwd, key)
    folder, found = _loaded[source, cwd]
    _siblings.enter(folder)
    for part in name.split("."):
        if not hasattr(found, part):
            public = {k: v for k, v in vars(found).items() if k[0] != "_"}
            offered = [k for k, v in public.items() if callable(v) or key == _CONSTRAINTS]
            checks.keys(f"{kind} in {source}", [part], offered)
        found = getattr(found, part)
    if not callable(found) and key not in (_DEVICE, _CONSTRAINTS):
        raise checks.BadType(f"{spec} must be callable, got {checks.quote(found)}")
    return found


def device(spec: str) -> Any:
    """The device that `spec` names, or that the function of that name returns."""
    found = load(spec, Path.cwd(), _DEVICE)
    try:
        return found() if callable(found) else found
    except (Exception, SystemExit) as error:
        text = credentials.scrubbed(described(error))
        raise UserCodeError(f"{spec} raised {text}") from None


def constraints(spec: Any) -> Any:
    """The constraints that `spec` names, in SciPy's forms."""
    found = load(str(spec), Path.cwd(), _CONSTRAINTS)
    _owners.setdefault(anchored(str(spec), [Path.cwd()]).rpartition(":")[0], "a constraint's")
    return found


def _import(source: str, cwd: Path, key: str) -> tuple[Path, ModuleType]:
    path = Path(source) if source.endswith(".py") else None
    if path and not path.is_file():
        raise checks.BadValue(f"{key} names the file {path}, which does not exist")
    folder = path.parent if path else cwd
    _siblings.enter(folder)
    try:
        return folder, _execute(path) if path else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise UserCodeError(f"importing {source} raised {described(error)}") from error


def _execute(path: Path) -> ModuleType:
    name = f"{_PREFIX}{zlib.crc32(os.fsencode(path)):08x}"  # two files may both be model.py
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None  # the suffix is .py
    assert spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def described(error: BaseException) -> str:
    """The exception, and the first place in the user's own code that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    return _at(
        error, [frame for frame in frames if Path(frame.filename).parent == _siblings.folder]
    )


def answers_for(classes: Iterable[type]) -> None:
    """Note the files of a user's algorithm, for `errors_in_a_line`."""
    for kind in classes:
        if file := getattr(sys.modules.get(kind.__module__), "__file__", None):
            _owners[file] = "the algorithm's"
            # Its methods may import neighbours later, when a problem's folder has taken over.
            if kind.__module__.startswith(_PREFIX):
                _siblings.keep(Path(file).parent)


@contextlib.contextmanager
def errors_in_a_line() -> Iterator[None]:
    """Turn an exception from a user's algorithm or constraint into a line that says where."""
    try:
        yield
    except UserCodeError:  # the objective's, which may share the algorithm's file
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        first = next((i for i, f in enumerate(frames) if f.filename in _owners), None)
        if first is None:
            raise
        folder = Path(frames[first].filename).parent
        own = [frame for frame in frames[first:] if Path(frame.filename).parent == folder]
        culprit = f"{_owners[frames[first].filename]} {frames[first].name}"
        raise UserCodeError(f"{culprit} raised {_at(error, own)}") from error


def _at(error: BaseException, own: Sequence[traceback.FrameSummary]) -> str:
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return " ".join(f"{type(error).__name__}: {error}{place}".split())


class _Siblings:
    """Lets a user's file import its neighbours, even if another problem's have the same names."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._before: set[str] = set()
        self._shelved: dict[Path, dict[str, ModuleType]] = {}
        self._kept: set[Path] = set()

    def keep(self, folder: Path) -> None:
        """Leave this folder at the end of the path for good."""
        if folder not in self._kept:
            self._kept.add(folder)
            sys.path.append(str(folder))

    def enter(self, folder: Path) -> None:
        """Put this folder on the path, and its modules in place of the last one's."""
        if folder is self.folder or folder == self.folder:
            return
        if self.folder is not None:
            if str(self.folder) in sys.path:
                sys.path.remove(str(self.folder))
            own = [name for name in set(sys.modules) - self._before if self._is_neighbour(name)]
            self._shelved[self.folder] = {name: sys.modules.pop(name) for name in own}
        self.folder, self._before = folder, set(sys.modules)
        sys.path.insert(0, str(folder))
        sys.modules.update(self._shelved.pop(folder, {}))

    def _is_neighbour(self, name: str) -> bool:
        top = name.partition(".")[0]
        file = getattr(sys.modules[name], "__file__", None)
        if self.folder is None or file is None or top == "hgqga":
            return False
        return Path(file) == self.folder / f"{top}.py" or Path(file).is_relative_to(
            self.folder / top
        )


_loaded: dict[tuple[str, Path], tuple[Path, Any]] = {}
_owners: dict[str, str] = {}  # whose code each file holds, for `errors_in_a_line`
_siblings = _Siblings()
