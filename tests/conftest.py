import os

import matplotlib
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_real_ibm_account(monkeypatch, tmp_path_factory):
    """No test, nor any process that it starts, may find the developer's own credentials."""
    for name in [name for name in os.environ if name.startswith("QISKIT_IBM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())  # keep its font cache
    monkeypatch.setenv("HOME", str(tmp_path_factory.getbasetemp()))


@pytest.fixture
def accounts_file(monkeypatch, tmp_path):
    """Qiskit reads the home folder once, at import, so its path is set apart."""
    path = tmp_path / "accounts.json"
    name = "qiskit_ibm_runtime.accounts.management._DEFAULT_ACCOUNT_CONFIG_JSON_FILE"
    monkeypatch.setattr(name, str(path))
    return path


@pytest.fixture
def ibm(monkeypatch, accounts_file):
    """The stand-in for IBM's server, with the client pointed at it."""
    from tests.ibm_server import IBMServer, point_client_at

    server = IBMServer()
    point_client_at(server.url, monkeypatch)
    yield server
    server.shutdown()
    server.server_close()
