"""A problem's program, from its keys: the command, its templates, and how to read its results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hgqga import checks
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import command
from hgqga.problems.space import Space
from hgqga.running.evaluation.program import FOLDER, Program, template_values

if TYPE_CHECKING:
    from hgqga.running.evaluation.template import Template

OWN_FOLDER = "{folder}"  # at the end of `cwd`


def home_of(cwd: Any) -> Path:
    """Where a program, its script and its templates are found.

    >>> home_of("models/{folder}").name, home_of("models").name
    ('models', 'models')
    """
    path = checks.path("problem.cwd", cwd or ".")
    return path.parent if path.name == OWN_FOLDER else path


def program(node: Config, space: Space, value: str | None, limited: Sequence[str]) -> Program:
    """The program of a problem that has a `command`, checked before its first evaluation."""
    if node["function"] is not None:
        raise checks.BadValue(
            "a problem has either a function or a command, got both. Remove one, or type "
            "problem.function=null"
        )
    if checks.flag("problem.vectorized", node["vectorized"]):
        raise checks.BadValue("a command takes one point at a time, so it cannot be vectorized")
    home = home_of(node["cwd"]).resolve()
    if not home.is_dir():
        raise checks.BadValue(
            f"problem.cwd must be {OWN_FOLDER} or the folder to start the command in, got {home}"
        )
    cwd = None if Path(node["cwd"] or ".").name == OWN_FOLDER else home
    templates = _templates(as_list(node["templates"]), home)
    values = template_values(space.params(space.low), home)
    filled = {name for template in templates for name in template.check(values)}
    places = command.Places(home, cwd is None, [template.name for template in templates])
    name, words = command.parsed(node["command"], as_list(node["args"]), space, places)
    passed = {piece for word in words for piece in word}
    if templates and cwd and FOLDER not in passed:
        raise checks.BadValue(
            "the program would never find its templates, which are filled into the evaluation's "
            f'folder. Name them in the command, or set cwd: "{OWN_FOLDER}"'
        )
    filled |= set(space.names) if "x" in filled and "x[0]" in space.names else set()
    free = [(i, name) for i, name in enumerate(space.names) if space.free[i]]
    if unused := [name for i, name in free if i not in passed and name not in filled][:12]:
        lacks = f"the command has no {', '.join(f'{{{name}}}' for name in unused)}"
        lacks += f", and no template has {{{{ {unused[0]} }}}}" * bool(templates)
        checks.warn(f"{lacks}, so the program never learns that value")
    codes = [checks.whole("an exit code", code, 0) for code in as_list(node["exit_codes"])]
    return Program(name, words, space, cwd, templates, codes or [0], value, limited)


def _templates(listed: Sequence[Any], home: Path) -> list["Template"]:
    """A template below `home` keeps its path in the evaluation's folder, and others their name."""
    from hgqga.running.evaluation.template import Template  # late: it loads Jinja

    found: dict[Path, Template] = {}
    for typed in listed:
        given = checks.path("an item of problem.templates", typed)
        path = home / given
        if not path.is_file():
            raise checks.BadValue(f"problem.templates must list files, but {path} is none")
        name = Path(given.name) if given.is_absolute() or ".." in given.parts else given
        if name in found:
            raise checks.BadValue(f"problem.templates would fill two files named {name}")
        found[name] = Template.read(path, name)
    return list(found.values())
