"""The filter example in real ngspice, against the circuit's transfer function."""

import shutil
from pathlib import Path

import numpy as np
import pytest

PROBLEM = Path(__file__).parents[2] / "examples" / "filter" / "filter.yaml"


def gain(parts, hertz):
    """In dB, of a Sallen-Key low-pass filter with unity gain."""
    r1, r2 = float(parts["r1"]), float(parts["r2"])
    c1, c2 = (float(parts[name].replace("n", "e-9")) for name in ("c1", "c2"))
    s = 2j * np.pi * hertz
    return -20 * np.log10(abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="the filter example needs ngspice")
def test_ngspice_tunes_the_filter(cli):
    search = "algorithm=adaptive algorithm.batch=2 workers=2 maxfev=100 seed=1"
    outcome = cli(f"problem={PROBLEM}", *search.split())
    for row in outcome.rows():
        assert float(row["fun"]) == pytest.approx(gain(row, 10_000), abs=1e-3)
        assert float(row["edge"]) == pytest.approx(gain(row, 1000), abs=1e-3)
    parts = outcome.json()["params"]
    assert gain(parts, np.geomspace(10, 100_000, 2000)).max() < 0.501
    assert gain(parts, 1000) > -0.501
    # Within these limits, two plain RC stages reach -16.8 dB, and Chebyshev's filter -38.1.
    assert -38.2 < gain(parts, 10_000) < -25
