"""The part of a run's report that shows what a device was sent: jobs, a circuit and the chip."""

import importlib.util
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hgqga.arrays import Floats, Ints
from hgqga.backends.hardware.adapter import ChipMap
from hgqga.ir import Batch, Circuit, Gate, split
from hgqga.ir.circuit import circuit_size
from hgqga.journal import Journal
from hgqga.reports.page import Picture, Section
from hgqga.reports.style import FAINT, INK, SMALL_FONT, WIDE, new_figure
from hgqga.tables import Table

_ENOUGH_QUBITS, _MAX_QUBITS, _MAX_GATES = 16, 32, 200  # in the drawing of a circuit
_LAYOUT_ROUNDS = 200
_CHIP_CAPTION = (
    "The qubits that some job used are coloured, with the couplers between them. The error rates "
    "are the device's own calibration. The layout follows from the couplers, and is not to scale."
)


def device_sections(
    circuit: Circuit | None, journal: Journal, job_tables: Sequence[Table]
) -> list[Section]:
    """Return sections with the tables of jobs, one circuit, and each chip in the journal."""
    sections = [Section(tables=job_tables)]
    if circuit is not None:
        sections.append(_circuit_section(circuit))
    for name, chip in journal.chips().items():
        notes = [note for note in journal.job_notes() if note.get("device") == name]
        if used := {qubit for note in notes for qubit in note.get("qubits", ())}:
            text = f"{_describe_errors(chip, used)} {_CHIP_CAPTION}"
            picture = Picture(f"chip-{name}", partial(plot_chip, chip, used))
            sections.append(Section(f"The chip: {name}", text, [picture]))
    return sections


# The circuit.


def _circuit_section(circuit: Circuit) -> Section:
    """Return a section that draws a circuit, or as much of a large one as stays legible."""
    size = circuit_size(circuit)
    text = (
        f"One of the algorithm's largest circuits, before packing and routing: {circuit.width:,} "
        f"qubits, {size.two_qubit_gates:,} two-qubit gates, depth {size.depth:,}."
    )
    if importlib.util.find_spec("pennylane") is None:
        return Section("A circuit", f'{text} To have it drawn: pip install "hgqga[pennylane]"')
    qubits = _qubits_to_draw(circuit)
    index = {qubit: number for number, qubit in enumerate(qubits)}
    gates = [
        Gate(gate.name, tuple(index[qubit] for qubit in gate.qubits), gate.angle)
        for gate in circuit.gates
        if all(qubit in index for qubit in gate.qubits)
    ][:_MAX_GATES]
    if len(qubits) < circuit.width or len(gates) < len(circuit.gates):
        text += f" The drawing has {len(qubits)} of its qubits, and their first {len(gates)} gates."
    draw = partial(_draw_circuit, Circuit(len(qubits), gates), [f"q{qubit}" for qubit in qubits])
    return Section("A circuit", text, [Picture("circuit", draw, scrolls=True)])


def _qubits_to_draw(circuit: Circuit) -> list[int]:
    """Return the qubits of a circuit's widest pieces, as many as a drawing has room for."""
    qubits: list[int] = []
    for pieces in split(Batch.of([circuit]))[::-1]:
        for piece in pieces.qubits.tolist():
            if len(qubits) < _ENOUGH_QUBITS:
                qubits += piece
    return sorted(qubits[:_MAX_QUBITS])


def _draw_circuit(circuit: Circuit, labels: Sequence[str]) -> Figure:
    from hgqga.reports.circuit import as_figure  # late: it loads PennyLane

    return as_figure(circuit, labels)


# The chip.


def _describe_errors(chip: ChipMap, used: Collection[str]) -> str:
    """Return a sentence on how many of a chip's qubits were used, and on their median errors."""
    readout = [chip.readout_errors[qubit] for qubit in used]
    gates = [rate for first, second, rate in chip.couplers if first in used and second in used]
    text = f"The jobs used {len(used)} of its {len(chip.readout_errors)} qubits."
    for name, rates in ("readout", readout), ("two-qubit gate", gates):
        if any(rates):
            text += f" Their median {name} error is {np.median(rates):.2%}."
    return text


def plot_chip(chip: ChipMap, used: Collection[str]) -> Figure:
    """Plot a chip's qubits and couplers, with those in use coloured by their error rates."""
    names = list(chip.readout_errors)
    pairs = [[names.index(first), names.index(second)] for first, second, _ in chip.couplers]
    edges = np.array(pairs, np.int64).reshape(-1, 2)
    places, is_used = _lay_out(len(names), edges), np.isin(names, list(used))
    width, height = np.ptp(places, axis=0) + 1
    coupler_inches = min(0.8, (WIDE - 0.5) / width, 7 / height)
    figure = new_figure(WIDE, 1.1 + coupler_inches * height)
    axes, diameter = figure.subplots(), 72 * 0.68 * coupler_inches  # in points

    readout = np.array(list(chip.readout_errors.values()))[is_used]
    joins_used = is_used[edges].all(axis=1)
    gate_errors = np.array([rate for *_, rate in chip.couplers])[joins_used]
    qubit_scale, coupler_scale = (
        _colour_scale(readout, "Blues"),
        _colour_scale(gate_errors, "YlOrRd"),
    )
    idle_lines: Any = places[edges[~joins_used]]
    used_lines: Any = places[edges[joins_used]]
    axes.add_collection(LineCollection(idle_lines, colors=FAINT, lw=1, zorder=0))
    colours = coupler_scale.to_rgba(gate_errors)
    axes.add_collection(LineCollection(used_lines, colors=colours, lw=diameter / 4, zorder=1))
    xs, ys = places.T
    axes.scatter(xs[~is_used], ys[~is_used], s=diameter**2, c="#f1f3f6", ec=FAINT, lw=0.6)
    fills = qubit_scale.to_rgba(readout)
    axes.scatter(xs[is_used], ys[is_used], s=diameter**2, c=fills, ec=INK, lw=0.8)
    for name, (x, y) in zip(names, places, strict=True):
        is_dark = name in used and chip.readout_errors[name] > 0.6 * qubit_scale.get_clim()[1]
        colour = "white" if is_dark else INK if name in used else "#7d8794"
        size = min(11, 1.7 * diameter / max(4, len(name)))
        axes.text(x, y, name, ha="center", va="center", size=size, c=colour, parse_math=False)
    low, high = places.min(axis=0) - 0.5, places.max(axis=0) + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    for scale, rates, label in (
        (coupler_scale, gate_errors, "a coupler's two-qubit gate error"),
        (qubit_scale, readout, "a qubit's readout error"),
    ):
        if rates.any():
            extend = "max" if rates.max() > scale.get_clim()[1] else "neither"
            bar = figure.colorbar(
                scale, ax=axes, location="bottom", shrink=0.5, aspect=40, pad=0.01, extend=extend
            )
            bar.ax.xaxis.set_major_formatter(PercentFormatter(1))
            bar.ax.tick_params(labelsize=SMALL_FONT)
            bar.set_label(label, fontsize=SMALL_FONT)
    return figure


def _colour_scale(rates: Floats, colours: str) -> ScalarMappable:
    """Return a colour scale from 0 to the highest rate, or to five times the median if lower.

    Otherwise one broken qubit or coupler would leave all the others in the palest colour.
    """
    top = min(rates.max(), 5 * np.median(rates)) if len(rates) else 0
    return ScalarMappable(Normalize(0, top or 1), colours)


def _lay_out(count: int, edges: Ints) -> Floats:
    """Place a graph's nodes in the plane, so that their distances follow those along its edges.

    This is multidimensional scaling: the classical solution, refined by stress majorisation.
    """
    from scipy.sparse.csgraph import shortest_path  # late: SciPy is slow to load

    if not len(edges) or len(edges) > 3 * count:  # any two qubits are coupled, or nearly so
        angles = 2 * np.pi * np.arange(count) / count
        radius = max(count, 4) / (2 * np.pi)
        return np.column_stack([radius * np.sin(angles), radius * np.cos(angles)])
    adjacency = np.zeros((count, count))
    adjacency[edges[:, 0], edges[:, 1]] = 1
    distances = shortest_path(adjacency, directed=False)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    places = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    places += 0.01 * np.sin(np.arange(2 * count)).reshape(-1, 2)  # so that no two nodes coincide
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(_LAYOUT_ROUNDS):
        gaps = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count)
        pulls = weights * distances / gaps
        places = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ places
    lengths = np.linalg.norm(places[edges[:, 0]] - places[edges[:, 1]], axis=1)
    return np.asarray(places / np.median(lengths))
