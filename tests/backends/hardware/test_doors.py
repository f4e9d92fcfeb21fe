"""What is each door's own: its kinds of device, their options, and where circuits are placed."""

import itertools
import json
import shutil
from pathlib import Path

import cirq
import numpy as np
import pennylane as qml
import pytest
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RGate, RXXGate, RZGate
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

import hgqga
from hgqga import BackendError, get_backend
from hgqga.backends.ibm import Account
from hgqga.ir import Batch, Circuit, Gate, Workload
from tests import devices
from tests.devices import KEY, Acme
from tests.stored import write_v2_hardware as stored

COINS = Batch.of([Circuit(8, [Gate("H", (q,)) for q in range(8)])])
PAIRS = Batch.of(
    [Circuit(16, [g for q in range(0, 16, 2) for g in (Gate("X", (q,)), Gate("CNOT", (q, q + 1)))])]
)
STAR = Batch.of([Circuit(7, [Gate("X", (3,)), *(Gate("CNOT", (3, q)) for q in (0, 1, 2, 4, 6))])])
STORED = Path(__file__).parents[2] / "stored" / "v2" / "hardware"


def minimize(backend, **options):
    return hgqga.minimize(sum, [(0, 1)], backend=backend, maxfev=6, seed=1, **options)


def acme(**options):
    return get_backend("pennylane", device="acme.qpu", options=options)


def test_options_reach_the_device_and_the_journal_but_a_credential_only_the_device(meter):
    result = minimize(acme(machine="ibex", api_key=KEY, wires=12), journal="j")
    assert result.settings["backend"]["options"] == {"machine": "ibex", "wires": 12}
    assert sorted(qubits for qubits, *_ in meter.circuits()) == [7, 7, 8, 8]
    assert KEY not in Path("j").read_text()
    assert minimize(acme(machine="ibex", api_key="a new one", wires=12), journal="j").nfev == 6
    with pytest.raises(ValueError, match="machine was 'ibex' and is now 'garnet'"):
        minimize(acme(machine="garnet", wires=12), journal="j")
    with pytest.raises(BackendError, match=r"for the key \[token\]"):
        minimize(acme(machine="forte", api_key=KEY))


@pytest.mark.parametrize("size", [{}, {"wires": 12}])
def test_a_device_without_a_size_says_what_one_would_save(meter, caplog, size):
    minimize(acme(**size))
    assert caplog.text.count("With backend.qubits, the same work takes far fewer") == (not size)


def test_a_wrong_keyword_costs_nothing_and_says_so(meter):
    with pytest.raises(BackendError, match="unexpected keyword argument 'mashine'") as refusal:
        minimize(acme(mashine="ibex"))
    assert "paid" not in str(refusal.value)


def test_the_journal_sees_what_pennylanes_config_file_sets(meter, monkeypatch):
    def configured(machine):
        section = {"acme": {"qpu": {"machine": machine, "api_key": KEY}}}
        monkeypatch.setattr(qml.default_config, "_config", section)
        return acme()

    minimize(configured("ibex"), journal="j")
    assert KEY not in Path("j").read_text()
    with pytest.raises(ValueError, match="machine was 'ibex' and is now 'garnet'"):
        minimize(configured("garnet"), journal="j")


@pytest.mark.parametrize("name", ["default.qubit", "acme.qpu"])
def test_a_seed_among_the_options_does_not_freeze_the_draws(meter, name):
    backend, coin = get_backend("pennylane", device=name, options={"seed": 3}), COINS[0].gates[:1]
    tosses = [backend.run(Batch.of([Circuit(1, coin)]), 1, seed).item() for seed in range(20)]
    assert 0 < sum(tosses) < 20


def test_a_seed_that_is_fixed_on_a_qiskit_backend_does_not_either():
    backend = get_backend("qiskit", device=AerSimulator(seed_simulator=3))
    assert len({backend.run(COINS, 1, seed).tobytes() for seed in range(5)}) > 2


@pytest.mark.parametrize(("name", "used"), [("default.qubit", 20), ("default.mixed", 10)])
def test_a_large_simulator_object_is_not_packed_beyond_its_memory(caplog, name, used):
    backend = get_backend("pennylane", device=qml.device(name, wires=23))
    assert backend.plan([Workload(COINS.repeated(5), 1, 1)])[0].circuits == 40 // used
    assert f"use {used} of its 23 qubits" in caplog.text


@pytest.mark.parametrize("name", stored.STOPS)
@pytest.mark.parametrize("config", [{}, {"main": {"seed": 1}}])
def test_a_journal_of_release_0_2_buys_only_the_pieces_that_it_lacks(
    meter, monkeypatch, name, config
):
    monkeypatch.setattr(qml.default_config, "_config", config)
    values, executed = json.loads((STORED / "whole.json").read_text())[name]
    result = stored.call(name, shutil.copy(STORED / f"{name}.jsonl", "j"))
    assert Acme.executed == executed[stored.STOPS[name] :]
    assert result.history.fun.tolist() == values


def test_a_journal_of_release_0_2_goes_on_packed(meter):
    result = stored.call("pennylane", shutil.copy(STORED / "pennylane.jsonl", "j"), qubits=15)
    assert result.nfev == 9
    assert result.jobs[-1]["shots"] == 1


class Ions(GenericBackendV2):
    """A target like AQT's and IonQ's: no couplers and no calibration, so gates work everywhere."""

    def __init__(self):
        super().__init__(16, noise_info=False)
        self._target, angle = Target(num_qubits=16), Parameter("a")
        for gate in RZGate(angle), RGate(angle, Parameter("b")), RXXGate(angle), Measure():
            self._target.add_instruction(gate)

    def run(self, run_input, **options):
        assert {g.name for c in run_input for g in c.data} <= {"rz", "r", "rxx", "measure"}
        return AerSimulator().run(run_input, **options)


@pytest.mark.parametrize("device", [Ions, AerSimulator, BasicSimulator, devices.MeteredQiskit])
def test_any_kind_of_qiskit_target(meter, device):
    backend = get_backend("qiskit", device=device)
    assert backend.run(PAIRS, 3, 1).all()
    assert backend.run(STAR, 3, 1).tolist() == [[[1, 1, 1, 1, 1, 0, 1]] * 3]


@pytest.mark.parametrize("make", [devices.line, devices.grid])
def test_pairs_fill_a_qiskit_device_without_a_swap(make):
    compiled = get_backend("qiskit", device=make).describe(2).convert(PAIRS[0])
    assert compiled.count_ops()["cx"] == 8


def test_a_large_qiskit_model_takes_forty_qubits_at_once():
    device = GenericBackendV2(40, coupling_map=CouplingMap.from_line(40), seed=1)
    ledger = hgqga.backends.Ledger()
    assert get_backend("qiskit", device=device).run(COINS.repeated(5), 9, 1, ledger).any()
    assert [job["circuits"] for job in ledger.jobs()] == [1]


def test_one_of_ibms_devices_is_sent_to_its_own_door(ibm):
    device = Account(None).instances()[0].read_chip("ibm_small").mode
    with pytest.raises(ValueError, match="use backend ibm:ibm_small"):
        get_backend("qiskit", device=device)


@pytest.mark.parametrize(
    ("model", "least", "most"),
    [("willow_pink", 0.002, 0.03), ("rainbow", 0.03, 0.15), ("weber", 0.03, 0.15)],
)
def test_googles_models_flip_some_certain_bits(model, least, most):
    backend = get_backend("cirq", device=model)
    assert least < 1 - backend.run(PAIRS, 200, 1).mean() < most
    assert backend.run(STAR, 200, 1)[0].mean(axis=0).round().tolist() == [1, 1, 1, 1, 1, 0, 1]


def test_rainbows_worst_qubit_is_left_out():
    from cirq_google import engine

    rates = engine.load_median_device_calibration("rainbow")["parallel_p11_error"]
    (worst,) = max(rates, key=rates.get)
    device = get_backend("cirq", device="rainbow").describe(1)
    used = device.convert(Circuit(device.qubits)).all_qubits()
    assert rates[worst,][0] > 0.4
    assert worst not in used
    assert 15 < len(used) < 23


def test_a_sampler_with_a_device_gets_circuits_on_its_qubits_and_gates():
    from cirq_google import ValidatingSampler

    class Checked(cirq.Device):
        qubits = cirq.GridQubit.rect(2, 4)
        pairs = [p for p in itertools.combinations(qubits, 2) if p[0].is_adjacent(p[1])]  # noqa: RUF012
        gateset = cirq.CZTargetGateset()
        metadata = cirq.GridDeviceMetadata(pairs, gateset, compilation_target_gatesets=[gateset])

        def validate_operation(self, operation):
            assert operation in self.gateset
            assert len(operation.qubits) == 1 or tuple(sorted(operation.qubits)) in self.pairs

    sampler = ValidatingSampler(device=Checked(), sampler=cirq.Simulator())
    sampler.device = Checked()
    backend = get_backend("cirq", device=sampler)
    assert backend.run(PAIRS, 2, 1).all()
    assert backend.jobs_sent == 2
    assert np.array_equal(backend.run(STAR, 1, 1)[0, 0], [1, 1, 1, 1, 1, 0, 1])


@pytest.mark.parametrize(
    ("door", "options", "said"),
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
def test_a_wrong_device_is_named(door, options, said):
    with pytest.raises((TypeError, ValueError, ImportError), match=said):
        get_backend(door, **options)
