"""A problem's `command`: split into words and checked, before the first evaluation."""

import difflib
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hgqga import checks, system
from hgqga.cli.problem.syntax import ODD_SPACES, has_odd
from hgqga.problems.space import Space
from hgqga.running.evaluation.program import FOLDER, Word
from hgqga.running.evaluation.spelling import spelt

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
        raise checks.BadValue(f"problem.command must name a program, got {checks.shown(command)}")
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
            f"got {checks.shown(word)}"
        )
    return spelt(word)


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
