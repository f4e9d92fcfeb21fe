"""A circuit as OpenQASM, as a text diagram and as a figure, all made by PennyLane."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hgqga.backends.pennylane import to_tape
from hgqga.ir import Circuit


def as_qasm(circuit: Circuit) -> str:
    """Return the circuit as OpenQASM 2, which measures qubit q into bit q."""
    tape = to_tape(circuit, 1)
    return str(qml.to_openqasm(tape, wires=qml.wires.Wires(range(circuit.width)), rotations=False))


def as_text(circuit: Circuit, labels: Sequence[str]) -> str:
    """Return a text diagram of the circuit, with one of the `labels` for each qubit."""
    options = {"wire_order": list(labels), "show_all_wires": True, "decimals": 2}
    return str(qml.drawer.tape_text(_labelled_tape(circuit, labels), max_length=10_000, **options))


def as_figure(circuit: Circuit, labels: Sequence[str]) -> Figure:
    """Return a matplotlib figure of the circuit, with one of the `labels` for each qubit."""
    figure = Figure()
    FigureCanvasAgg(figure)  # the drawer measures its text, which takes a renderer
    options = {"wire_order": list(labels), "show_all_wires": True, "decimals": 2}
    qml.drawer.tape_mpl(_labelled_tape(circuit, labels), fig=figure, style="black_white", **options)
    return figure


def _labelled_tape(circuit: Circuit, labels: Sequence[str]) -> Any:
    (tape,), _ = qml.map_wires(to_tape(circuit, 1), dict(enumerate(labels)))
    return tape
