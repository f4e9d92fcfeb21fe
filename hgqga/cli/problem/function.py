"""A user's function as the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga.cli import user_code
from hgqga.running.evaluation.failures import OF_A_POINT, EvaluationError


class _Raised(EvaluationError):
    by_name = False  # the function knows its point as x


@dataclass(frozen=True)
class UserFunction:
    """Calls the function that `spec` names. Any process can load it, since it pickles as text."""

    spec: str
    cwd: Path

    @property
    def name(self) -> str:
        """The function's own name."""
        return self.spec.rpartition(":")[2]

    def __call__(self, x: Any, *args: Any) -> Any:
        function = self.load()
        try:
            return function(x, *args)
        except OF_A_POINT as error:
            raise _Raised(f"{self.name} raised {user_code.described(error)}") from error

    def load(self) -> Callable[..., Any]:
        """The function itself."""
        return user_code.load(self.spec, self.cwd, "problem.function")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.load()  # on arrival in a worker, so that its imports do not count towards `timeout`
