"""Loads a user's code, and turns its exceptions into one-line errors.

A *spec* names an object in a file or a module, as `model.py:loss` or `package.module:loss`.
"""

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

_MODULE_PREFIX = "_hgqga_user_"
_DEVICE_KEY, _CONSTRAINTS_KEY = "backend.device", "problem.constraints"  # need not be callable
# For messages: an example of each key's spec, and the kind of object that it names.
_EXAMPLES = {
    "algorithm": ("mine.py:Mine", "class"),
    "backend": ("lab.py:Lab", "class"),
    _DEVICE_KEY: ("lab.py:make", "function"),
    _CONSTRAINTS_KEY: ("model.py:constraints", "name"),
}


class UserCodeError(Exception):
    """An exception in the user's code, reworded as one line that says where it was raised."""


class _ObjectiveRaised(EvaluationError):
    by_name = False  # the function knows its point as x


@dataclass(frozen=True)
class UserFunction:
    """A user's objective that pickles as text like `model.py:loss`, for any process to load.

    `value` is the key of the objective value in the dict that the function returns, if not "fun".
    """

    spec: str
    cwd: Path
    value: str | None = None

    @property
    def name(self) -> str:
        """The function's name, without its file."""
        return self.spec.rpartition(":")[2]

    def __call__(self, x: Any, *args: Any) -> Any:
        function = self.load()
        try:
            returned = function(x, *args)
        except POINT_ERRORS as error:
            raise _ObjectiveRaised(f"{self.name} raised {_describe(error)}") from error
        if self.value is None:
            return returned
        if not isinstance(returned, Mapping) or self.value not in returned:
            raise _ObjectiveRaised(
                f"{self.name} returned no output {self.value}",
                f"It returned {checks.quote(returned)}",
            )
        outputs = {name: output for name, output in returned.items() if name != self.value}
        return {**outputs, "fun": returned[self.value]}

    def load(self) -> Callable[..., Any]:
        """Return the user's function, importing its module if this process has not yet done so."""
        function: Callable[..., Any] = load(self.spec, self.cwd, "problem.function")
        return function

    __wrapped__ = property(load)  # for `inspect.unwrap`

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.load()  # on arrival in a worker, so that its imports do not count towards `timeout`


class _Importer:
    """Imports and caches the user's modules, with each one's folder on `sys.path`.

    Two folders may hold modules of the same name. So only one folder is active at a time, and the
    modules of the others are kept out of `sys.modules`.
    """

    def __init__(self) -> None:
        self.folder: Path | None = None  # the active one
        self._modules: dict[tuple[str, Path], tuple[Path, ModuleType]] = {}
        self._names_at_activation: set[str] = set()
        self._inactive_modules: dict[Path, dict[str, ModuleType]] = {}
        self._permanent_folders: set[Path] = set()

    def import_module(self, spec: str, cwd: Path, key: str) -> ModuleType:
        """Import the module of `file.py:name` or `module:name`, or return it from the cache.

        Its folder goes first on `sys.path`. Errors name the config `key`.
        """
        source = spec.rpartition(":")[0]
        if (source, cwd) not in self._modules:
            absolute_source = absolute_spec(spec, [cwd]).rpartition(":")[0]
            self._modules[source, cwd] = self._import(absolute_source, cwd, key)
        folder, module = self._modules[source, cwd]
        self._activate(folder)
        return module

    def forget_modules(self) -> None:
        """Empty the cache, so that each spec's file is read again."""
        self._modules.clear()

    def keep_on_path(self, folder: Path) -> None:
        """Put a folder at the end of `sys.path` for good."""
        if folder not in self._permanent_folders:
            self._permanent_folders.add(folder)
            sys.path.append(str(folder))

    def _import(self, source: str, cwd: Path, key: str) -> tuple[Path, ModuleType]:
        path = Path(source) if source.endswith(".py") else None
        if path and not path.is_file():
            raise checks.BadValue(f"{key} names the file {path}, which does not exist")
        folder = path.parent if path else cwd
        self._activate(folder)
        try:
            return folder, _import_file(path) if path else importlib.import_module(source)
        except (Exception, SystemExit) as error:
            raise UserCodeError(f"importing {source} raised {_describe(error)}") from error

    def _activate(self, folder: Path) -> None:
        """Make `folder` the one that imports come from, in `sys.path` and in `sys.modules`."""
        if folder is self.folder or folder == self.folder:
            return
        if self.folder is not None:
            if str(self.folder) in sys.path:
                sys.path.remove(str(self.folder))
            new_names = set(sys.modules) - self._names_at_activation
            names = [name for name in new_names if self._is_in_active_folder(name)]
            self._inactive_modules[self.folder] = {name: sys.modules.pop(name) for name in names}
        self.folder, self._names_at_activation = folder, set(sys.modules)
        sys.path.insert(0, str(folder))
        sys.modules.update(self._inactive_modules.pop(folder, {}))

    def _is_in_active_folder(self, module_name: str) -> bool:
        package = module_name.partition(".")[0]
        file = getattr(sys.modules[module_name], "__file__", None)
        if self.folder is None or file is None or package == "hgqga":
            return False
        path = Path(file)
        return path == self.folder / f"{package}.py" or path.is_relative_to(self.folder / package)


_importer = _Importer()
_owner_of_file: dict[str, str] = {}  # such as "the algorithm's", for `one_line_errors`


def absolute_spec(spec: str, folders: Sequence[Path]) -> str:
    """Make the path in `file.py:name` absolute, using the first of `folders` that has the file."""
    source, _, name = spec.rpartition(":")
    if source.isidentifier() and (folders[0] / f"{source}.py").is_file():
        source += ".py"
    if not source.endswith(".py"):
        return spec
    paths = [folder / Path(source).expanduser() for folder in folders]
    path = next((path for path in paths if path.is_file()), paths[0])
    return f"{path.resolve()}:{name}"


def load(spec: str, cwd: Path, key: str) -> Any:
    """Import the object that `file.py:name` or `module:name` names. Errors name the `key`."""
    source, _, name = spec.rpartition(":")
    example, kind = _EXAMPLES.get(key, ("model.py:loss", "function"))
    if not source or not name:
        raise checks.BadValue(f"{key} must look like {example}, got {checks.quote(spec)}")
    target: Any = _importer.import_module(spec, cwd, key)
    for attribute in name.split("."):
        if not hasattr(target, attribute):
            candidates = [
                candidate
                for candidate, value in vars(target).items()
                if candidate[0] != "_" and (callable(value) or key == _CONSTRAINTS_KEY)
            ]
            checks.keys(f"{kind} in {source}", [attribute], candidates)
        target = getattr(target, attribute)
    if not callable(target) and key not in (_DEVICE_KEY, _CONSTRAINTS_KEY):
        raise checks.BadType(f"{spec} must be callable, got {checks.quote(target)}")
    return target


def load_device(spec: str) -> Any:
    """Import the device that `file.py:name` names, and call it if it is a function."""
    device = load(spec, Path.cwd(), _DEVICE_KEY)
    try:
        return device() if callable(device) else device
    except (Exception, SystemExit) as error:
        text = credentials.redact(_describe(error))
        raise UserCodeError(f"{spec} raised {text}") from None


def load_constraints(spec: str) -> Any:
    """Import the constraints that `file.py:name` names, which may have any of SciPy's forms."""
    constraints = load(spec, Path.cwd(), _CONSTRAINTS_KEY)
    file = absolute_spec(spec, [Path.cwd()]).rpartition(":")[0]
    _owner_of_file.setdefault(file, "a constraint's")
    return constraints


def forget_modules() -> None:
    """Empty the cache of the user's modules, so that their files are read again."""
    _importer.forget_modules()


def _import_file(path: Path) -> ModuleType:
    name = f"{_MODULE_PREFIX}{zlib.crc32(os.fsencode(path)):08x}"  # two files may both be model.py
    module_spec = importlib.util.spec_from_file_location(name, path)
    assert module_spec is not None  # the suffix is .py
    assert module_spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(module_spec)
    module_spec.loader.exec_module(module)
    return module


# Errors in the user's code.


def register_algorithm_classes(classes: Iterable[type]) -> None:
    """Remember the files that define a user's algorithm, so that errors in them can be named."""
    for cls in classes:
        _register_class(cls, "the algorithm's")


def register_backend_class(cls: type) -> None:
    """Remember the file that defines a user's backend, so that errors in it can be named."""
    _register_class(cls, "the backend's")


def _register_class(cls: type, owner: str) -> None:
    if file := getattr(sys.modules.get(cls.__module__), "__file__", None):
        _owner_of_file[file] = owner
        # Its methods may import neighbours later, when a problem's folder has taken over.
        if cls.__module__.startswith(_MODULE_PREFIX):
            _importer.keep_on_path(Path(file).parent)


@contextlib.contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn an exception from a user's algorithm, backend or constraint into a `UserCodeError`."""
    try:
        yield
    except UserCodeError:  # the objective's, which may share the algorithm's file
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        first = next((frame for frame in frames if frame.filename in _owner_of_file), None)
        if first is None:
            raise
        culprit = f"{_owner_of_file[first.filename]} {first.name}"
        description = credentials.redact(_describe(error, Path(first.filename).parent))
        raise UserCodeError(f"{culprit} raised {description}") from error


def _describe(error: BaseException, folder: Path | None = None) -> str:
    """Return an exception in one line, with the innermost line of the user's code that it passed.

    The user's code is that in `folder`, which by default is the importer's active folder.
    """
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent == (folder or _importer.folder)
    ]
    location = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return " ".join(f"{type(error).__name__}: {error}{location}".split())
