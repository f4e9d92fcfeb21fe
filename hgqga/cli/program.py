"""A problem's program, from its keys: the command, its templates, and how to read its results."""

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
from hgqga.cli.yaml_files import ODD_SPACES, has_odd
from hgqga.evaluation.program import FOLDER, Program, Template, Word, format_value, template_values
from hgqga.problems.space import Space

# A problem's `command`: split into words and checked, before the first evaluation.


_BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_MARK = "\0"  # round a placeholder's number while the words are split. No argument can hold it
_SHELL = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}
_INTERPRETER = re.compile(r"python[\d.]*|py|[bdz]?a?sh|Rscript|julia|perl|ruby|node|octave|pwsh")
_SCRIPT = re.compile(r"[^-].*\.(py|sh|r|jl|pl|rb|js|m|ps1|awk|lua|tcl|jar)", re.IGNORECASE)


class Places(NamedTuple):
    """Where a command's files are: in `home`, but for the `templates`, which are filled anew."""

    home: Path
    starts_elsewhere: bool  # in the evaluation's folder
    templates: Sequence[Path]


def parsed(
    command: Any, args: Sequence[Any], space: Space, places: Places
) -> tuple[str, list[Word]]:
    """The name and the words of a command, which is text or a list of words."""
    if "folder" in space.names:
        raise checks.BadValue("{folder} is the evaluation's own folder, so rename that variable")
    names = {name: i for i, name in enumerate(space.names)} | {"folder": FOLDER}
    if space.names == ("x",):
        names["x[0]"] = 0
    if isinstance(command, list):
        texts = [_marked(_text(word), names) for word in command]
    else:
        texts = _split(_marked(_text(command), names))
    if not texts or not texts[0]:
        raise checks.BadValue(f"problem.command must name a program, got {checks.quote(command)}")
    home, name = places.home, Path(texts[0]).name.partition(_MARK)[0] or "the program"
    if len(texts) > 1 and _INTERPRETER.fullmatch(Path(name).stem) and _SCRIPT.fullmatch(texts[1]):
        is_known = _MARK in texts[1] or Path(texts[1]) in places.templates
        if not is_known and not (home / texts[1]).exists():
            raise checks.BadValue(f"the command's script {texts[1]} does not exist in {home}")
        name = Path(texts[1]).name.partition(_MARK)[0] or name
    first, *others = [*texts, *map(_text, args)]
    if places.starts_elsewhere:
        others = _with_script_found(first, others, places)
    else:
        others = [_filled(text) if Path(text) in places.templates else text for text in others]
    return name, [_pieces(text) for text in [_program(first, places), *others]]


def _program(text: str, places: Places) -> str:
    """The first word, such that it is found wherever the command starts."""
    if Path(text) in places.templates:
        _found(str(places.home / text), places.home)
        return _filled(text)
    if _MARK not in text or re.search(f" .*{_MARK}", text):  # as in ["./sim {x}"]
        return _found(text.partition(_MARK)[0], places.home)
    is_relative = "/" in text.partition(_MARK)[0]  # as in ./{solver}
    return str(places.home / text) if is_relative else text


def _with_script_found(program: str, texts: Sequence[str], places: Places) -> list[str]:
    """The arguments, with the script's whole path. Any other file may be one that it writes."""
    found, is_interpreter = list(texts), _INTERPRETER.fullmatch(Path(program).stem)
    for number, text in enumerate(texts):
        is_run = _SCRIPT.fullmatch(text) or (is_interpreter and number == 0)
        if is_run and os.path.isfile(places.home / text):  # noqa: PTH113 (as below)
            found[number] = text if Path(text) in places.templates else str(places.home / text)
            break
    return found


def _filled(template: str) -> str:
    return f"{_MARK}{FOLDER}{_MARK}{os.sep}{Path(template)}"


def _text(word: Any) -> str:
    if not isinstance(word, str | int | float) or _MARK in str(word):
        raise checks.BadValue(
            "problem.command must be text or a list of words, and its args words or numbers; "
            f"got {checks.quote(word)}"
        )
    return format_value(word)


def _marked(text: str, names: dict[str, int]) -> str:
    def mark(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0][0]
        name = found[1] if found[1] in names else found[1].strip()
        if name in names:
            return f"{_MARK}{names[name]}{_MARK}"
        listed = ", ".join(f"{{{known}}}" for known in list(names)[:12])
        if name.partition(":")[0] in names:
            hint = "A value takes no format: it is passed at full precision"
        elif near := difflib.get_close_matches(name, names, n=1):
            hint = f"Did you mean {{{near[0]}}}?"
        else:
            hint = "Write {{ and }} for braces that are meant as such"
        raise checks.BadValue(
            f"a placeholder in the command must be one of {listed}; got {found[0][:80]}. {hint}"
        )

    return _BRACES.sub(mark, text)


def _split(text: str) -> list[str]:
    """The words, by a shell's rules for quotes, and by no other of its rules."""
    bare = re.sub(r""""[^"]*"|'[^']*'|\\.""", "_", text)
    if odd := re.search(rf"[{ODD_SPACES}]|(?<!\S)[\u2013\u2014\u201c\u2018]", bare):
        raise checks.BadValue(f"problem.command {has_odd(odd[0])}. If it is meant, quote the word")
    if operators := _SHELL.intersection(bare.split()):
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


def _pieces(text: str) -> Word:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(text.split(_MARK))]


def _found(typed: str, home: Path) -> str:
    """The program's path. A bare name is sought on the PATH, and then in `home`."""
    path = home / os.path.expanduser(typed)  # noqa: PTH111 (Path's raises for an unknown user)
    bare = not re.search(r"[/\\]", typed)
    on_path = shutil.which(typed) if bare else None
    if not (found := on_path or shutil.which(path)):
        if os.path.isfile(path):  # noqa: PTH113 (Path's raises for a name that is too long)
            raise checks.BadValue(
                f"the program {path} is not executable: run chmod +x on it, or put its "
                "interpreter before it"
            )
        places = f"on the PATH or in {home}" if bare else f"from {home}"
        hint = ". In a list, each word is an item of its own" if " " in typed else ""
        raise checks.BadValue(f"the program {typed[:200]} was not found {places}{hint}")
    if not system.WINDOWS and os.access(found, os.R_OK):
        _check_first_line(Path(found))
    return str(Path(found).absolute())


def _check_first_line(path: Path) -> None:
    """The system's own errors for a bad script speak of a missing file, or of a format."""
    with path.open("rb") as file:
        line = file.readline(256)
    if not line.startswith(b"#!"):
        if path.suffix and _SCRIPT.fullmatch(path.name):
            raise checks.BadValue(f"the script {path} must start with a line such as #!/bin/sh")
    elif line.endswith(b"\r\n"):
        raise checks.BadValue(f"the script {path} has Windows line ends: save it with LF")
    elif words := os.fsdecode(line[2:]).split():
        needed = words[1] if words[0].endswith("/env") and words[1:] else words[0]
        if re.fullmatch(r"/.*|\w[\w.-]*", needed) and not shutil.which(needed):
            raise checks.BadValue(f"the script {path} needs {needed}, which was not found")


# A problem's program, from its keys: the command, its templates, and how to read its results.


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
    places = Places(home, cwd is None, [template.name for template in templates])
    name, words = parsed(node["command"], as_list(node["args"]), space, places)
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


def _templates(listed: Sequence[Any], home: Path) -> list[Template]:
    """A template below `home` keeps its path in the evaluation's folder, and others their name."""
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
