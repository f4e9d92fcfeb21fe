"""Writes the journals that release 0.2.0 (bcd3d13) leaves when a paid job is under way.

Run it where that release is installed, with this checkout's `tests` package on the path, from
`tests/stored/v2`:

    python ../write_v2_hardware.py
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import hgqga
from tests import devices

SHORT = hgqga.HGQGA(levels=1, iterations=2)
STOPS = {"pennylane": 5, "pennylane_bank": 7}  # the execution at which the device goes offline


def call(name, journal, **options):
    backend = hgqga.get_backend("pennylane", device="lightning.acme", **options)
    settings = {"algorithm": SHORT, "backend": backend, "bank": name.endswith("bank"), "seed": 5}
    return hgqga.minimize(sum, [(0, 1)], journal=journal, **settings)


def write(folder):
    """`whole.json` has each uninterrupted run's values, and the shots of its executions."""
    whole = {}
    for name, stop in STOPS.items():
        devices.Acme.executed, devices.Acme.offline = [], None
        whole[name] = call(name, None).history.fun.tolist(), devices.Acme.executed
        devices.Acme.executed, devices.Acme.offline = [], stop
        with contextlib.suppress(hgqga.BackendError):
            call(name, folder / f"{name}.jsonl")
    (folder / "whole.json").write_text(json.dumps(whole) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as site:
        devices.install(Path(site))
        sys.path.append(site)
        Path("hardware").mkdir()
        write(Path("hardware"))
