import numpy as np
import pytest

from examples import h2_ground_state as h2


@pytest.mark.parametrize("bond", [1.0, 3.0])
def test_the_variational_energy_is_the_least_eigenvalue(bond):
    operator = h2.hamiltonian(bond)
    truth = np.linalg.eigvalsh(operator.sparse_matrix().toarray())[0]
    assert -1e-12 < h2.variational(operator).fun - truth < 1e-7


def test_the_script_prints_the_textbook_energy(capsys):
    h2.main()
    variational, exact, _ = (
        float(line.split()[1]) for line in capsys.readouterr().out.splitlines()
    )
    assert exact == pytest.approx(-1.1373, abs=1e-4)  # full CI in STO-3G at 1.4 bohr
    assert variational == pytest.approx(exact, abs=1e-7)
