"""A user's mistake, in a line or two."""

import difflib
import re
from concurrent.futures import BrokenExecutor

import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks
from hgqga.backends import BackendError
from hgqga.cli import conf
from hgqga.cli.user_code import UserCodeError
from hgqga.running.evaluation.failures import EvaluationError


class Unsuccessful(Exception):
    """A task ran to its end and wrote its files, but what it found is a failure."""


# Anything else is a fault of ours or of a plugin, and keeps its traceback.
EXPECTED = (
    checks.InputError,
    Unsuccessful,
    BackendError,
    UserCodeError,
    EvaluationError,
    OSError,
    BrokenExecutor,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
)


class Reported(Exception):
    """A job failed, and has said why."""


def message(error: BaseException) -> str:
    """What went wrong."""
    text = str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        text = _from_hydra(text)
    elif not isinstance(error, EXPECTED):
        text = f"{type(error).__name__}: {text}"
    for note in getattr(error, "__notes__", ()):
        text = f"{text.rstrip('.')}. {note}"
    return " ".join(text.split())


def _from_hydra(text: str) -> str:
    if unknown := re.match(r"Could not override '([\w.]+)'", text):
        key, keys = unknown[1], conf.all_keys()
        if key in keys:
            group = key.partition(".")[0]
            return f"{key} is not a key of the chosen {group}. --cfg job lists the keys that it has"
        same_end = [known for known in keys if known.split(".")[-1] == key.split(".")[-1]]
        misspelt = difflib.get_close_matches(key, keys, n=1, cutoff=0.8)
        nearest = misspelt or same_end or difflib.get_close_matches(key, keys, n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else "--cfg job lists the keys."
        return f"there is no key {key}. {hint}"
    if re.search(r"Could not (find|load) '?hydra/launcher/(joblib|submitit)", text):
        return 'that launcher is not installed. Install it with: pip install "hgqga[all]"'
    if stray := re.search(r"Error parsing override '(.*)'\nmissing EQUAL", text):
        return f"arguments must have the form KEY=VALUE, got {stray[1]}. {_meant(stray[1])}"
    if variable := re.match(r"Interpolation key '([A-Z][A-Z\d_]*)' not found", text):
        return f"{variable[0]}. For an environment variable, write ${{oc.env:{variable[1]}}}"
    if text.startswith("Ambiguous value for argument"):
        first = text.splitlines()[0]
        advice = "add -m to sweep over the values, or write a list as [a,b]"
        return f"{first}: {_as_one_number(first)}{advice}"
    text = re.sub(
        r"^Error when parsing index: .*?(?=Error parsing override)", "", text
    )  # Hydra 1.4
    return re.split(r"\nConfig search path|\n\s+full_key:|\nSee https:", text)[0]


def _meant(word: str) -> str:
    groups = [group for group in conf.GROUPS if word.lower() in conf.options(group)]
    if groups or word.lower().endswith((".yaml", ".yml", ".json")):
        return f"Did you mean {(groups or ['problem'])[0]}={word}?"
    return f"Type {word}=VALUE" if word in conf.all_keys() else "See hgqga --help"


def _as_one_number(text: str) -> str:
    """Advice for a comma that may belong to a number."""
    advice = ""
    if found := re.search(r"'([^=]+=[-+]?[1-9]\d{0,2}(,\d{3})+)'$", text):
        advice += f"for thousands, leave out the comma ({found[1].replace(',', '')}); "
    if found := re.search(r"'([^=]+=[-+]?\d*,\d+([eE][-+]?\d+)?)'$", text):
        advice += f"for a fraction, use a decimal point ({found[1].replace(',', '.')}); "
    return advice and f"{advice}or "
