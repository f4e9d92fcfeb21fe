import copy
import csv
import functools
import gc
import io
import itertools
import json
import os
import pickle
import pkgutil
from pathlib import Path
from typing import NamedTuple

import hydra
import matplotlib
import omegaconf.grammar_parser
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hypothesis import settings

from hgqga.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The SDKs are millions of lasting objects, which the garbage collector need not visit."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _no_real_account(monkeypatch, tmp_path_factory):
    """No test, nor any process that it starts, may find the developer's own credentials."""
    for name in [name for name in os.environ if name.startswith("QISKIT_IBM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())  # keep its font cache
    monkeypatch.setenv("HOME", str(tmp_path_factory.getbasetemp()))


@pytest.fixture(autouse=True)
def _repeatable_fresh_seeds(monkeypatch):
    """A test that names no seed still takes the same course every time."""
    monkeypatch.setattr("hgqga.seeds.fresh", itertools.count(1000).__next__)


@pytest.fixture(autouse=True)
def _no_helpers(monkeypatch):
    """The tests fill every core already, so each is told that it has one."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """No test loses power. Those of syncing watch for the call."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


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


@pytest.fixture
def meter(monkeypatch, tmp_path):
    """The bill of the stand-ins in `devices.py`, whose PennyLane devices are then installed."""
    from tests import devices

    devices.install(tmp_path / "site")
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(devices.Meter, "faults", {})
    monkeypatch.setattr(devices.QueueingQiskit, "states", [])
    monkeypatch.setattr(devices.Acme, "executed", [])
    monkeypatch.setattr("hgqga.backends.HardwareBackend.first_retry_pause", 0.001)
    return devices.Meter


_parsed_interpolation = functools.cache(omegaconf.grammar_parser.parse)
_hydra_results = {}


@pytest.fixture
def _hydra_without_repeats(monkeypatch):
    """Composing is most of a small job's time. Tests that start the real command do all of it."""
    # Hydra composes a command once more to look for a `hydra.mode`, which none here has,
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
    # and each job of a sweep once more to see that it can, which listing them has shown.
    monkeypatch.setattr("hydra.plugins.sweeper.Sweeper.validate_batch_is_legal", lambda *_: None)
    monkeypatch.setattr("omegaconf.base.parse", _parsed_interpolation)
    monkeypatch.setattr("yaml.SafeLoader", getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    # It copies its whole store for each composition, and the store grows with every problem file.
    monkeypatch.setattr(ConfigStore, "__deepcopy__", lambda store, memo: store, raising=False)
    if not hydra.__version__.startswith("1.3."):
        return

    def memoise(name, key_of):
        """Make a function return a fresh copy of its earlier config, given equal inputs."""
        original = pkgutil.resolve_name(name)

        def remember(*args, **kwargs):
            if (key := key_of(*args, **kwargs)) is None:
                return original(*args, **kwargs)
            if (name, key) not in _hydra_results:
                config = original(*args, **kwargs)
                omegaconf.OmegaConf.clear_cache(config)  # it may hold the value of ${now:...}
                _hydra_results[name, key] = pickle.dumps(config)
            return pickle.loads(_hydra_results[name, key])

        monkeypatch.setattr(name, remember)

    def text_of(file):
        if not isinstance(file, io.TextIOBase):
            return None
        text = file.read()
        file.seek(0)
        return text

    def contents_of(loader, defaults, repo):
        return repr([(vars(item), repo.load_config(item.config_path)) for item in defaults])

    def choices_of(overrides, defaults_list, self_added):
        return repr((overrides.known_choices, [vars(item) for item in defaults_list], self_added))

    def copy_metadata(metadata, memo):
        """Copy a node's metadata as `deepcopy` does, but skip the fields that are immutable."""
        twin = object.__new__(type(metadata))
        vars(twin).update(vars(metadata), flags=dict(metadata.flags))
        cache = metadata.resolver_cache
        twin.resolver_cache = copy.deepcopy(cache, memo) if cache else cache.copy()
        return twin

    monkeypatch.setattr("omegaconf.base.Metadata.__deepcopy__", copy_metadata, raising=False)
    memoise("omegaconf.OmegaConf.load", text_of)
    memoise("hydra._internal.defaults_list._create_interpolation_map", choices_of)
    loader = "hydra._internal.config_loader_impl.ConfigLoaderImpl"
    memoise(f"{loader}._compose_config_from_defaults_list", contents_of)


class Outcome(NamedTuple):
    """What one `hgqga` command did."""

    status: int
    out: str
    err: str
    folder: Path

    def json(self, name="result"):
        text = (self.folder / f"{name}.json").read_text(encoding="utf-8")
        return json.loads(text, parse_constant=pytest.fail)

    def rows(self, name="history"):
        with (self.folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, _hydra_without_repeats):
    """Runs the command in this process, in an empty folder. Reports are made only on request."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # so that the command's own setting is undone
    numbers = itertools.count()

    def run(*arguments, status=0, folder=None):
        folder = folder or tmp_path / f"out{next(numbers)}"
        arguments = list(arguments)
        if not any(argument.startswith("resume=") for argument in arguments):
            place = f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={folder}"
            arguments += [place, *["report=false"] * ("report=true" not in arguments)]
        outcome = Outcome(main(arguments), *capsys.readouterr(), folder)
        assert outcome.status == status, outcome.out + outcome.err
        return outcome

    return run


@pytest.fixture(params=["hgqga", "hqga", "adaptive"])
def algorithm(request):
    """Runs a test once for each of the algorithms that sample circuits in their own way."""
    return request.param
