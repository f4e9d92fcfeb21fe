import functools
import os
import subprocess
import sys
from pathlib import Path

import cirq
import numpy as np
import pytest
from qiskit_aer import AerSimulator

import hgqga
from tests import devices

EXAMPLES = Path(__file__).parents[2] / "examples"


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_run_loads_no_sdk_hydra_or_plotting_library():
    script = "import hgqga, sys; hgqga.minimize(sum, (0, 1)); print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in python("-c", script).split()}
    assert "numpy" in loaded
    assert not loaded & {"cirq", "pennylane", "qiskit", "hydra", "omegaconf", "matplotlib"}


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("cirq", "cirq", "cirq"), ("pennylane", "pennylane", "pennylane")]
)
def test_a_missing_sdk_names_the_install_command(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"hgqga.backends.{name}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "hgqga\[{extra}\]"'):
        hgqga.get_backend(name)


@pytest.mark.parametrize(
    ("bits", "said"), [(np.zeros((1, 15)), "of shape"), (np.full((1, 1, 15), -1), "0s and 1s")]
)
def test_a_backend_that_returns_something_else_is_named(bits, said):
    class Odd(hgqga.Backend):
        def sample(self, batch, shots, seed):
            return bits

    with pytest.raises(hgqga.BackendError, match=f"Odd must return .*{said}"):
        hgqga.minimize(sum, (0, 1), backend=Odd())


@pytest.fixture(scope="module")
def site_with_examples(tmp_path_factory):
    """A folder into which pip has installed the example plugin and the example adapter."""
    site = tmp_path_factory.mktemp("site")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    examples = EXAMPLES / "plugin", EXAMPLES / "adapter"
    python("-m", "pip", "install", *offline, "--target", site, *examples)
    return site


@pytest.fixture
def python_with_examples(site_with_examples, tmp_path):
    """Runs Python in an empty folder, with the two examples installed."""
    environment = {**os.environ, "PYTHONPATH": str(site_with_examples)}
    return functools.partial(python, cwd=tmp_path, env=environment)


def test_the_example_plugin_installs_conforms_and_runs(python_with_examples):
    tests = EXAMPLES / "plugin" / "test_statevector.py"
    assert "18 passed" in python_with_examples("-m", "pytest", "-p", "no:cacheprovider", tests)
    output = python_with_examples("-m", "hgqga", "backend=statevector", "report=false")
    assert "hgqga on statevector" in output


def test_the_example_adapter_installs_conforms_and_keeps_to_its_cap(python_with_examples):
    tests = EXAMPLES / "adapter" / "test_lab.py"
    assert "18 passed" in python_with_examples("-m", "pytest", "-p", "no:cacheprovider", tests)
    command = "backend=lab bank=true report=false backend.circuit_price=1 hydra.run.dir=out"
    with pytest.raises(AssertionError, match="max_cost is 1"):
        python_with_examples("-m", "hgqga", *command.split(), "backend.max_cost=1")
    assert "hgqga on lab" in python_with_examples("-m", "hgqga", "resume=out", "backend.max_cost=9")


def test_a_pennylane_device_that_takes_no_seed():
    result = hgqga.minimize(sum, (0, 1), backend="pennylane:null.qubit", maxfev=3)
    assert result.history.x.tolist() == [[0]] * 3  # it measures only zeros


@pytest.mark.filterwarnings("ignore:Operator R")
def test_a_pennylane_device_that_has_no_qubits():
    with pytest.raises(hgqga.BackendError, match=r"default\.qutrit cannot run"):
        hgqga.minimize(sum, (0, 1), backend="pennylane:default.qutrit")


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("pennylane", {"device": AerSimulator}, "a PennyLane device .* got a AerSimulator"),
        ("qiskit", {"device": cirq.Simulator}, "must be a BackendV2.* got Simulator"),
        ("qiskit", {"device": "ibm_fez"}, "lab.py:make.* got 'ibm_fez'"),
        ("cirq", {"device": lambda: None}, "a cirq.Sampler.* got a NoneType"),
        ("cirq", {"device": "willow"}, "Did you mean 'willow_pink'"),
        ("cirq", {"device": "weber", "readout": 0.1}, "need the device state_vector"),
        ("pennylane", {"device": devices.Metered, "options": {"a": 1}}, "has its own"),
        ("pennylane", {"options": {"shots": 100}}, "set min_shots and max_shots"),
        ("pennylane", {"device": "ionq.qpu"}, "unless you install its plugin"),
        ("pennylane", {"options": "a=1"}, "options must map"),
        ("pennylane", {"device": "braket.local.qubit"}, r"hgqga\[braket\]"),
    ],
)
def test_a_wrong_device_is_named(name, options, said):
    with pytest.raises((TypeError, ValueError, ImportError), match=said):
        hgqga.get_backend(name, **options)
