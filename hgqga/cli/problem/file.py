"""A user's problem as a YAML file in their own folder."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks
from hgqga.cli import conf
from hgqga.cli.user_code import anchored

_SUFFIXES = (".yaml", ".yml")


def find_problem_file(typed: str, folders: Sequence[Path]) -> Path | None:
    """The file that `problem=` names, with or without its suffix, if it names one."""
    given = Path(typed).expanduser()
    spellings = [given] if given.suffix.lower() in _SUFFIXES else [f"{given}{s}" for s in _SUFFIXES]
    for folder in folders:
        for place in (folder, folder / "problem", folder / "conf" / "problem"):
            for spelling in spellings:
                if (place / spelling).is_file():
                    return (place / spelling).resolve()
    if given.suffix.lower() in _SUFFIXES:
        raise checks.BadValue(f"the problem file {typed} does not exist")
    return None


def read_problem_file(path: Path) -> dict[str, Any]:
    """The file's keys, with the function's path made absolute."""
    try:
        # OmegaConf, unlike plain YAML, reads 1e-3 as a number and refuses a repeated key.
        content = OmegaConf.create(_text(path.read_bytes()))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise checks.BadValue(f"{path}{line} is not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        reason = str(error).partition("\n")[0] or "it holds no keys"
        raise checks.BadValue(f"{path} cannot be read as a problem: {reason}") from None
    if not isinstance(content, DictConfig):
        raise checks.BadValue(f"{path} must hold keys such as function and variables, got a list")
    problem: Any = OmegaConf.to_container(content)
    problem.pop("defaults", None)  # Hydra users write `defaults: [custom]`, which is implied
    checks.keys(f"a key of {path.name}", problem, conf.load("problem/custom"))
    if isinstance(problem.get("function"), str):
        problem["function"] = anchored(problem["function"], [path.parent, Path.cwd()])
    return {"name": path.stem, **problem}


def _text(data: bytes) -> str:
    """The text as Windows editors save it, too."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
