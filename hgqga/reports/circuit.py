"""A circuit as OpenQASM, and as a text diagram or a figure, which PennyLane draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hgqga.backends.pennylane import to_tape
from hgqga.ir import Circuit
from hgqga.ir.gates import GATES


def as_qasm(circuit: Circuit) -> str:
    """Return the circuit as OpenQASM 2, which measures qubit q into bit q."""
    lines = ["OPENQASM 2.0;", 'include "qelib1.inc";']
    if any(gate.name == "RZZ" for gate in circuit.gates):  # the standard's own library lacks it
        lines.append("gate rzz(theta) a,b { cx a,b; rz(theta) b; cx a,b; }")
    lines += [f"qreg q[{circuit.width}];", f"creg c[{circuit.width}];"]
    for gate in circuit.gates:
        angle = (
            "" if gate.angle is None else f"({np.format_float_positional(gate.angle, trim='0')})"
        )
        lines.append(f"{GATES[gate.name].qasm}{angle} {','.join(f'q[{q}]' for q in gate.qubits)};")
    lines += [f"measure q[{q}] -> c[{q}];" for q in range(circuit.width)]
    return "\n".join(lines) + "\n"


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
