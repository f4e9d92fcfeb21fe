"""Builds the `Program` of a problem that has a `command`, and checks it before any evaluation.

A command holds *placeholders* such as `{radius}` or `{folder}`. A program's *home* is the folder in
which the program, its script and its templates are found.
"""

import difflib
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hgqga import checks, system
from hgqga.cli.conf import Config, as_list
from hgqga.cli.yaml_files import ODD_SPACES, odd_character_message
from hgqga.evaluation.program import FOLDER, Program, Template, Word, format_value, template_values
from hgqga.problems.space import Space

EVALUATION_FOLDER = "{folder}"  # as the end of `cwd`: start in each evaluation's own folder

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
# While the command is split into words, a placeholder is its index between two of these.
_MARK = "\0"  # no argument can hold it
_SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}
_INTERPRETER = re.compile(r"python[\d.]*|py|[bdz]?a?sh|Rscript|julia|perl|ruby|node|octave|pwsh")
_SCRIPT = re.compile(r"[^-].*\.(py|sh|r|jl|pl|rb|js|m|ps1|awk|lua|tcl|jar)", re.IGNORECASE)


class _CommandFiles(NamedTuple):
    """Where an external program's files are.

    `home` is the user's folder. `templates` name the input files that are written anew into each
    evaluation's own folder.
    """

    home: Path
    templates: Sequence[Path]
    starts_in_evaluation_folder: bool


def program_home(cwd: Any) -> Path:
    """Return the folder that holds a program and its templates, given the problem's `cwd`.

    >>> program_home("models/{folder}").name, program_home("models").name
    ('models', 'models')
    """
    path = checks.path("problem.cwd", cwd or ".")
    return path.parent if path.name == EVALUATION_FOLDER else path


def build_program(
    node: Config, space: Space, value: str | None, limited_outputs: Sequence[str]
) -> Program:
    """Make the objective that runs a problem's external `command`. Raise if it could not run.

    `node` is the problem's config. `value` names the printed output that is the objective value,
    and `limited_outputs` those with limits.
    """
    if node["function"] is not None:
        raise checks.BadValue(
            "a problem has either a function or a command, got both. Remove one, or type "
            "problem.function=null"
        )
    if checks.flag("problem.vectorized", node["vectorized"]):
        raise checks.BadValue("a command takes one point at a time, so it cannot be vectorized")
    home = program_home(node["cwd"]).resolve()
    if not home.is_dir():
        raise checks.BadValue(
            f"problem.cwd must be {EVALUATION_FOLDER} or the folder to start the command in, "
            f"got {home}"
        )
    cwd = None if Path(node["cwd"] or ".").name == EVALUATION_FOLDER else home
    templates = _read_templates(as_list(node["templates"]), home)
    values = template_values(space.params(space.low), home)
    in_templates = {name for template in templates for name in template.check(values)}
    files = _CommandFiles(home, [template.name for template in templates], cwd is None)
    name, words = _parse_command(node["command"], as_list(node["args"]), space, files)

    in_command = {piece for word in words for piece in word}
    if templates and cwd and FOLDER not in in_command:
        raise checks.BadValue(
            "the program would never find its templates, which are filled into the evaluation's "
            f'folder. Name them in the command, or set cwd: "{EVALUATION_FOLDER}"'
        )
    if unused := _unused_variables(space, in_command, in_templates)[:12]:
        complaint = "the command has no " + ", ".join(f"{{{variable}}}" for variable in unused)
        if templates:
            complaint += f", and no template has {{{{ {unused[0]} }}}}"
        checks.warn(f"{complaint}, so the program never learns that value")
    codes = [checks.whole("an exit code", code, 0) for code in as_list(node["exit_codes"])]
    return Program(name, words, space, cwd, templates, codes or [0], value, limited_outputs)


def _read_templates(items: Sequence[Any], home: Path) -> list[Template]:
    """Read the templates of a program's input files. Relative paths start in `home`.

    A template inside `home` is later written at the same relative path. A template elsewhere is
    written under its file name alone.
    """
    templates: dict[Path, Template] = {}
    for item in items:
        given = checks.path("an item of problem.templates", item)
        path = home / given
        if not path.is_file():
            raise checks.BadValue(f"problem.templates must list files, but {path} is none")
        name = Path(given.name) if given.is_absolute() or ".." in given.parts else given
        if name in templates:
            raise checks.BadValue(f"problem.templates would fill two files named {name}")
        templates[name] = Template.read(path, name)
    return list(templates.values())


def _unused_variables(
    space: Space, in_command: set[str | int], in_templates: set[str]
) -> list[str]:
    """Return the free variables that neither the command (by index) nor a template uses."""
    if "x" in in_templates and "x[0]" in space.names:  # a template has them all as the list x
        return []
    return [
        name
        for index, name in enumerate(space.names)
        if space.free[index] and index not in in_command and name not in in_templates
    ]


# Splitting the command into words.


def _parse_command(
    command: Any, args: Sequence[Any], space: Space, files: _CommandFiles
) -> tuple[str, list[Word]]:
    """Return a program's name for messages, and the words of its command followed by `args`."""
    if "folder" in space.names:
        raise checks.BadValue("{folder} is the evaluation's own folder, so rename that variable")
    indices = {name: index for index, name in enumerate(space.names)} | {"folder": FOLDER}
    if space.names == ("x",):
        indices["x[0]"] = 0
    if isinstance(command, list):
        words = [_mark_placeholders(_as_text(word), indices) for word in command]
    else:
        words = _split_words(_mark_placeholders(_as_text(command), indices))
    if not words or not words[0]:
        raise checks.BadValue(f"problem.command must name a program, got {checks.quote(command)}")

    program, *arguments = words
    name = Path(program).name.partition(_MARK)[0] or "the program"
    if arguments and _INTERPRETER.fullmatch(Path(name).stem) and _SCRIPT.fullmatch(arguments[0]):
        script = arguments[0]
        is_made_later = _MARK in script or Path(script) in files.templates
        if not is_made_later and not (files.home / script).exists():
            raise checks.BadValue(f"the command's script {script} does not exist in {files.home}")
        name = Path(script).name.partition(_MARK)[0] or name

    arguments += map(_as_text, args)
    if files.starts_in_evaluation_folder:
        arguments = _with_absolute_script(program, arguments, files)
    else:
        arguments = [
            _in_evaluation_folder(word) if Path(word) in files.templates else word
            for word in arguments
        ]
    return name, [_split_at_marks(word) for word in [_locate_program(program, files), *arguments]]


def _as_text(word: Any) -> str:
    if not isinstance(word, str | int | float) or _MARK in str(word):
        raise checks.BadValue(
            "problem.command must be text or a list of words, and its args words or numbers; "
            f"got {checks.quote(word)}"
        )
    return format_value(word)


def _mark_placeholders(text: str, indices: dict[str, int]) -> str:
    """Replace each `{name}` by its index between NUL characters, and halve doubled braces."""

    def mark(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0][0]
        name = match[1] if match[1] in indices else match[1].strip()
        if name in indices:
            return f"{_MARK}{indices[name]}{_MARK}"
        allowed = ", ".join(f"{{{other}}}" for other in list(indices)[:12])
        if name.partition(":")[0] in indices:
            hint = "A value takes no format: it is passed at full precision"
        elif near := difflib.get_close_matches(name, indices, n=1):
            hint = f"Did you mean {{{near[0]}}}?"
        else:
            hint = "Write {{ and }} for braces that are meant as such"
        raise checks.BadValue(
            f"a placeholder in the command must be one of {allowed}; got {match[0][:80]}. {hint}"
        )

    return _PLACEHOLDER.sub(mark, text)


def _split_words(text: str) -> list[str]:
    """Split a command into words by a shell's rules for quoting, and by no other of its rules."""
    unquoted = re.sub(r""""[^"]*"|'[^']*'|\\.""", "_", text)
    if odd := re.search(rf"[{ODD_SPACES}]|(?<!\S)[\u2013\u2014\u201c\u2018]", unquoted):
        raise checks.BadValue(
            f"problem.command {odd_character_message(odd[0])}. If it is meant, quote the word"
        )
    if operators := _SHELL_OPERATORS.intersection(unquoted.split()):
        checks.warn(
            f"no shell runs the command, so the program gets {min(operators)} as an argument. "
            "For a shell, put the line in a script"
        )
    lexer = shlex.shlex(text.replace("\\\n", " "), posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if system.WINDOWS:
        lexer.escape = ""  # a backslash there is part of a path
    try:
        return list(lexer)
    except ValueError as error:
        raise checks.BadValue(f"problem.command cannot be split into words: {error}") from None


def _split_at_marks(word: str) -> Word:
    """Split a word at its NUL characters, into text and the indices of variables to fill in."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(word.split(_MARK))]


# Finding the program and its script.


def _in_evaluation_folder(template: str) -> str:
    return f"{_MARK}{FOLDER}{_MARK}{os.sep}{Path(template)}"


def _locate_program(word: str, files: _CommandFiles) -> str:
    """Return the absolute path of the executable that an external command starts with.

    A name that holds placeholders is resolved only as far as that is possible now.
    """
    if Path(word) in files.templates:
        _find_executable(str(files.home / word), files.home)
        return _in_evaluation_folder(word)
    start = word.partition(_MARK)[0]
    if _MARK not in word or re.search(f" .*{_MARK}", word):  # as in ["./sim {x}"]
        return _find_executable(start, files.home)
    return str(files.home / word) if "/" in start else word  # as in ./{solver}


def _with_absolute_script(
    program: str, arguments: Sequence[str], files: _CommandFiles
) -> list[str]:
    """Return a program's arguments, with the path of its script made absolute.

    The script is the first argument that names one. A script that is generated for each evaluation
    stays relative. So do other files, since the program may write them.
    """
    words, is_interpreter = list(arguments), _INTERPRETER.fullmatch(Path(program).stem)
    for index, word in enumerate(arguments):
        is_script = _SCRIPT.fullmatch(word) or (is_interpreter and index == 0)
        if is_script and os.path.isfile(files.home / word):  # noqa: PTH113 (as below)
            if Path(word) not in files.templates:
                words[index] = str(files.home / word)
            break
    return words


def _find_executable(name: str, home: Path) -> str:
    """Return a program's absolute path. A bare name is sought on the PATH, and then in `home`."""
    path = home / os.path.expanduser(name)  # noqa: PTH111 (Path's raises for an unknown user)
    is_bare = not re.search(r"[/\\]", name)
    on_path = shutil.which(name) if is_bare else None
    if not (executable := on_path or shutil.which(path)):
        if os.path.isfile(path):  # noqa: PTH113 (Path's raises for a name that is too long)
            raise checks.BadValue(
                f"the program {path} is not executable: run chmod +x on it, or put its "
                "interpreter before it"
            )
        searched = f"on the PATH or in {home}" if is_bare else f"from {home}"
        hint = ". In a list, each word is an item of its own" if " " in name else ""
        raise checks.BadValue(f"the program {name[:200]} was not found {searched}{hint}")
    if not system.WINDOWS and os.access(executable, os.R_OK):
        _check_shebang(Path(executable))
    return str(Path(executable).absolute())


def _check_shebang(path: Path) -> None:
    """Raise if a script's `#!` line is missing or unusable. The system's own errors mislead."""
    with path.open("rb") as file:
        line = file.readline(256)
    if not line.startswith(b"#!"):
        if path.suffix and _SCRIPT.fullmatch(path.name):
            raise checks.BadValue(f"the script {path} must start with a line such as #!/bin/sh")
    elif line.endswith(b"\r\n"):
        raise checks.BadValue(f"the script {path} has Windows line ends: save it with LF")
    elif words := os.fsdecode(line[2:]).split():
        interpreter = words[1] if words[0].endswith("/env") and words[1:] else words[0]
        if re.fullmatch(r"/.*|\w[\w.-]*", interpreter) and not shutil.which(interpreter):
            raise checks.BadValue(f"the script {path} needs {interpreter}, which was not found")
