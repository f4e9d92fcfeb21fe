"""A problem's `command`: split into words and checked, before the first evaluation."""

import difflib
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hgqga import checks, system
from hgqga.cli.problem.syntax import ODD_SPACES, has_odd
from hgqga.problems.space import Space
from hgqga.running.evaluation.program import FOLDER, Program, Word, spelt

_BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_MARK = "\0"  # round a placeholder's number while the words are split. No argument can hold it
_SHELL = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}
_INTERPRETER = re.compile(r"python[\d.]*|py|[bdz]?a?sh|Rscript|julia|perl|ruby|node|octave|pwsh")
_SCRIPT = re.compile(r"[^-].*\.(py|sh|r|jl|pl|rb|js|m|ps1)", re.IGNORECASE)


def program(command: Any, args: Sequence[Any], space: Space, cwd: Path) -> Program:
    """The program that a command, as text or as a list of words, starts in `cwd`."""
    if not cwd.is_dir():
        raise checks.BadValue(f"problem.cwd must be the folder to start the command in, got {cwd}")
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
    name = Path(texts[0]).name.partition(_MARK)[0] or "the program"
    if len(texts) > 1 and _INTERPRETER.fullmatch(Path(name).stem) and _SCRIPT.fullmatch(texts[1]):
        if _MARK not in texts[1] and not (cwd / texts[1]).exists():
            raise checks.BadValue(f"the command's script {texts[1]} does not exist in {cwd}")
        name = Path(texts[1]).name.partition(_MARK)[0] or name
    if _MARK not in texts[0] or re.search(f" .*{_MARK}", texts[0]):  # as in ["./sim {x}"]
        texts[0] = _found(texts[0].partition(_MARK)[0], cwd)
    words = [_pieces(text) for text in [*texts, *map(_text, args)]]
    used = {piece for word in words for piece in word}
    if unused := [n for i, n in enumerate(space.names) if space.free[i] and i not in used]:
        listed = ", ".join(f"{{{name}}}" for name in unused[:12])
        checks.warn(f"the command has no {listed}, so the program never learns that value")
    return Program(name, words, space.whole.tolist(), cwd)


def _text(word: Any) -> str:
    if not isinstance(word, str | int | float) or _MARK in str(word):
        raise checks.BadValue(
            "problem.command must be text or a list of words, and its args words or numbers; "
            f"got {checks.shown(word)}"
        )
    if isinstance(word, float):
        return spelt(word)
    return str(word).lower() if isinstance(word, bool) else str(word)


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


def _found(typed: str, cwd: Path) -> str:
    """The program's path. A bare name is sought on the PATH, and then where the command starts."""
    path = cwd / os.path.expanduser(typed)  # noqa: PTH111 (Path's raises for an unknown user)
    bare = not re.search(r"[/\\]", typed)
    on_path = shutil.which(typed) if bare else None
    if not (found := on_path or shutil.which(path)):
        if os.path.isfile(path):  # noqa: PTH113 (Path's raises for a name that is too long)
            raise checks.BadValue(
                f"the program {path} is not executable: run chmod +x on it, or put its "
                "interpreter before it"
            )
        places = f"on the PATH or in {cwd}" if bare else f"from {cwd}"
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
