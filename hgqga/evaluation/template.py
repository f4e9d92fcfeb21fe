"""A program's input file with `{{ name }}` in it, which Jinja's sandbox fills for each point."""

import codecs
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from hgqga import checks
from hgqga.evaluation.failures import ProgramFailed
from hgqga.evaluation.program import spelt

# Jinja would make all line ends alike. It takes this character for a space, and leaves it alone.
_CARRIAGE_RETURN = "\u2029"
_JINJA = ImmutableSandboxedEnvironment(
    undefined=jinja2.StrictUndefined,
    keep_trailing_newline=True,
    comment_start_string="\0{#",  # so there are no comments: {# is common in scripts and netlists
    finalize=functools.partial(spelt, is_argument=False),
)
_compiled = functools.lru_cache(_JINJA.from_string)  # apart from `Template`, which must pickle


@dataclass(frozen=True)
class Template:
    """`name` is the path of the filled file within an evaluation's folder."""

    name: Path
    text: str
    encoding: str
    is_executable: bool

    @classmethod
    def read(cls, path: Path, name: Path) -> "Template":
        """The template in a file. Its bytes come back unchanged, but for what is filled in."""
        data = path.read_bytes()
        encoding = _encoding(data)
        text = data.decode(encoding, "surrogateescape").replace("\r", _CARRIAGE_RETURN)
        return cls(name, text, encoding, os.access(path, os.X_OK))

    def check(self, values: Mapping[str, Any]) -> set[str]:
        """Refuse a template that cannot be filled with such values. Returns the names it uses."""
        try:
            tree = _JINJA.parse(self.text)
            unknown = sorted(meta.find_undeclared_variables(tree) - set(values))
            checks.keys(f"a name in the template {self.name}", unknown, values)
            self._filled(values)
        except checks.InputError:
            raise
        except jinja2.TemplateSyntaxError as error:
            raise checks.BadValue(
                f"the template {self.name}, line {error.lineno} is not valid Jinja: "
                f"{error.message}. Put braces that are meant as such between {{% raw %}} and "
                "{% endraw %}, and a space between a single brace and {{"
            ) from None
        except ArithmeticError:  # these values' fault, such as a division by a bound of 0
            pass
        except Exception as error:
            raise checks.BadValue(f"the template {self.name} cannot be filled: {error}") from None
        return {node.name for node in tree.find_all(nodes.Name)}

    def write(self, values: Mapping[str, Any], folder: Path) -> None:
        """Save the file for these values in an evaluation's folder."""
        try:
            content = self._filled(values)
        except Exception as error:
            raise ProgramFailed(f"the template {self.name} cannot be filled", str(error)) from error
        path = folder / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o777 if self.is_executable else 0o666)
        path.write_bytes(content)

    def _filled(self, values: Mapping[str, Any]) -> bytes:
        text = _compiled(self.text).render(values).replace(_CARRIAGE_RETURN, "\r")
        return text.encode(self.encoding, "surrogateescape")


def _encoding(data: bytes) -> str:
    """As `checks.decode_text` reads a file, but a byte order mark stays in the text."""
    for mark, encoding in (codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be"):
        if data.startswith(mark):
            return encoding
    return "utf-8" if data.decode(errors="replace").encode() == data else "cp1252"
