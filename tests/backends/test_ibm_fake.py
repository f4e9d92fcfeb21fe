import numpy as np
import pytest
from qiskit import qasm2
from qiskit_ibm_runtime import SamplerV2

import hgqga


@pytest.fixture
def jobs(monkeypatch):
    """The circuits of each job that the real SamplerV2 runs."""
    seen, run = [], SamplerV2.run
    monkeypatch.setattr(
        SamplerV2, "run", lambda s, pubs, **k: seen.append(pubs) or run(s, pubs, **k)
    )
    return seen


def solve(name, runs, iterations, backend="ibm_fake"):
    problem, algorithm = hgqga.get_problem(name), hgqga.HGQGA(levels=1, iterations=iterations)
    return hgqga.minimize_many(
        problem.function, problem.bounds, runs, algorithm=algorithm, backend=backend, seed=0
    )


def couplers(circuit):
    gates = [gate for gate in circuit.data if len(gate.qubits) == 2]
    return [(g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in gates]


def test_ten_runs_of_four_generations_make_four_jobs(jobs, capsys):
    results = solve("f1", runs=10, iterations=3)
    assert [len(job) for job in jobs] == [10] * 4
    assert "fake_guadalupe, 4 jobs, 40 circuits, 40 shots" in capsys.readouterr().out
    again = solve("f1", runs=10, iterations=3)
    assert all(
        np.array_equal(a.history.x, b.history.x) for a, b in zip(results, again, strict=True)
    )


def test_thirty_qubits_run_on_sixteen_with_no_swap(jobs):
    solve("rastrigin", runs=1, iterations=1)
    assert [[len(couplers(circuit)) for circuit in job] for job in jobs] == [[0, 0], [5, 5]]


def test_a_large_device_takes_several_runs_on_its_working_couplers(jobs):
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    solve(
        "f1", runs=7, iterations=1, backend=hgqga.get_backend("ibm_fake", device="FakeSherbrooke")
    )
    (circuit,), target = jobs[1], FakeSherbrooke().target
    errors = [target[name][qubits].error for name, qubits in couplers(circuit)]
    assert len(errors) == 35
    assert max(errors) < 0.1


def test_a_seed_repeats_with_a_bank():
    """Placements that are equally good must not be chosen between by chance."""

    def run():
        backend, compiled = hgqga.get_backend("ibm_fake"), []

        def submit(circuits, *rest, submit=backend.submit):
            compiled.extend(qasm2.dumps(c).replace(c.cregs[0].name, "c") for c in circuits)
            return submit(circuits, *rest)

        backend.submit = submit
        result = hgqga.minimize(sum, (0, 1), backend=backend, bank=True, seed=7, maxfev=24)
        return compiled, result.history.fun.tolist()

    first = run()
    assert first[0]
    assert run() == run() == first
