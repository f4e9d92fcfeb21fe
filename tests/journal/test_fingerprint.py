"""A journal must never give the answer of other data."""

import dataclasses
import datetime
import decimal
import enum
import functools
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse

from hgqga import HGQGA, minimize
from hgqga.journal import fingerprint


@dataclasses.dataclass
class Model:
    weights: object

    @functools.cached_property
    def total(self):
        return 1

    def predict(self):
        return self.weights


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


def cycle(n):
    model = Model([n])
    model.weights.append(model)
    return model


Mode = enum.Enum("Mode", ["ONE", "TWO"])
KINDS = {
    "frame": lambda n: pd.DataFrame({"y": [float(n)], "name": ["a"]}),
    "labels": lambda n: pd.DataFrame({f"y{n}": [1.0]}),
    "series": lambda n: pd.Series([1, 2], index=["a", f"b{n}"]),
    "categories": lambda n: pd.Categorical(["a", f"b{n}"]),
    "dataclass": lambda n: Model(np.arange(2000) * (np.arange(2000) != 1000 + n)),
    "slots": Slotted,
    "namespace": lambda n: types.SimpleNamespace(a={"x", "y", f"z{n}"}),
    "set": lambda n: {"a", "b", n},
    "bytes": lambda n: bytes([n]),
    "complex": lambda n: n * 1j,
    "numpy bool": lambda n: np.bool_(n - 1),
    "decimal": decimal.Decimal,
    "date": lambda n: datetime.date(2030, 1, n),
    "path": lambda n: Path(f"data{n}"),
    "range": range,
    "enum": Mode,
    "ragged": lambda n: np.array([[1], [2, n]], object),
    "sparse": lambda n: sparse.csr_array(np.eye(3) * n),
    "spline": lambda n: interpolate.CubicSpline([0, 1, 2], [0, n, 0]),
    "closure": lambda n: lambda x: x * n,
    "code": lambda n: [lambda x: x + 1, lambda x: x - 1][n - 1],
    "ufunc": lambda n: [np.sin, np.cos][n - 1],
    "partial": lambda n: functools.partial(pow, n),
    "method": lambda n: Model(n).predict,
    "cycle": cycle,
    "one of ours": lambda n: HGQGA(bits=n),
    "within": lambda n: {"data": [Model(n)]},
}


def run(journal, function, *args):
    return minimize(function, (0, 1), args=args, journal=journal, maxfev=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_changed_data_is_refused_and_equal_data_resumes(tmp_path, kind):
    run(tmp_path / "j", lambda *_: 7, KINDS[kind](1))
    assert run(tmp_path / "j", pytest.fail, KINDS[kind](1)).fun == 7
    with pytest.raises(ValueError, match="args was"):
        run(tmp_path / "j", pytest.fail, KINDS[kind](2))


def every_fingerprint():
    return str([fingerprint.of(make(1)) for make in KINDS.values()])


def test_another_process_agrees():
    script = "from tests.journal.test_fingerprint import *; print(every_fingerprint())"
    root = Path(__file__).parents[2]
    there = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True)
    assert there.strip() == every_fingerprint()


def test_how_equal_data_was_made_or_used_does_not_count():
    built, used = pd.DataFrame({"a": [1.0]}), Model(1)
    built["b"] = [2.0]
    assert used.total
    whole = pd.DataFrame(np.array([[1.0, 2.0]]), columns=["a", "b"])
    assert fingerprint.of([built, used]) == fingerprint.of([whole, Model(1)])


def test_what_cannot_be_compared_gets_a_warning_and_the_rest_is_still_compared(tmp_path):
    for function in lambda *_: 7, pytest.fail:
        with pytest.warns(UserWarning, match=r"cannot tell whether args\[1\] has changed"):
            run(tmp_path / "j", function, 0, Model([1, threading.Lock()]))
    with pytest.raises(ValueError, match="args was"):
        run(tmp_path / "j", pytest.fail, 0, Model([2, threading.Lock()]))


def test_a_librarys_random_ids_lock_no_journal(tmp_path):
    from qiskit.circuit.library import real_amplitudes
    from qiskit.quantum_info import SparsePauliOp

    def args(weight):
        return real_amplitudes(2), SparsePauliOp("ZZ", weight), np.random.default_rng()

    with pytest.warns(UserWarning, match="cannot tell"):  # noqa: PT031
        run(tmp_path / "j", lambda *_: 7, *args(1.0))
        assert run(tmp_path / "j", pytest.fail, *args(1.0)).fun == 7
    with pytest.raises(ValueError, match="args was"):
        run(tmp_path / "j", pytest.fail, *args(2.0))
