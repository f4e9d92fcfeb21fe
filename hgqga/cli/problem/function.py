"""A user's function as the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.cli import user_code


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
        except (Exception, SystemExit) as error:
            raise user_code.UserCodeError(
                f"{self.name} raised {user_code.described(error)} for x = {checks.shown(x)}"
            ) from error

    def load(self) -> Callable[..., Any]:
        """The function itself."""
        return user_code.load(self.spec, self.cwd, "problem.function")
