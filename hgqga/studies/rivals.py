"""Who meets in a comparison, under which names, and how each gets the same budget."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hgqga import checks, seeds
from hgqga.algorithms import HGQGA, HQGA, Algorithm, fields, get_algorithm
from hgqga.algorithms.registry import algorithm_names
from hgqga.arrays import Bits
from hgqga.backends import Backend
from hgqga.ir import Batch
from hgqga.studies import grid
from hgqga.studies.trial import Trial

# Rivals that are made of the compared algorithm, with its tuned settings.
DERIVED = ("coin", "hqga_equal")
_PAPERS = ("hqga", "hqga_equal", "random", "adaptive")
_USUAL = ("hgqga", "random", "adaptive")


@dataclass(frozen=True)
class Contender:
    """An algorithm under a label. With none, the label says how the rival is derived."""

    label: str
    algorithm: Algorithm | None = None
    pinned: Collection[str] = ()  # settings that the user gave, and that stay as they are
    typed: str = ""  # its name on the command line
    provisional: bool = False  # it drops out if the subject turns out to make no circuits


class Coins(Backend):
    """The control: a fair coin for each qubit, whatever the circuit."""

    name = "coin"
    supports_rz = True

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return seeds.generator(seed).random((batch.size, shots, batch.width)) < 0.5


def line_up(
    subject: Contender,
    rivals: Sequence[Contender] | None,
    bases: Sequence[Trial],
    tuned: Collection[str],
) -> list[Contender]:
    """The subject, then its rivals, each with a label of its own. `tuned` are the grid's keys."""
    rivals = _usual_rivals(subject, bases) if rivals is None else rivals
    if not rivals:
        raise checks.BadValue("task.rivals must name at least one rival, as in [random,coin]")
    if any(rival.label == "hqga_equal" for rival in rivals):
        if not isinstance(subject.algorithm, HGQGA):
            raise checks.BadValue(
                f"the rival hqga_equal takes HGQGA's settings, which {subject.label} lacks: "
                "name hqga, which then gets an equal budget"
            )
        # Beside it, plain hqga is the paper's: the same settings, and so a smaller budget.
        bare = Contender("hqga", HQGA(), ("name",), "hqga")
        rivals = [Contender("hqga") if rival == bare else rival for rival in rivals]
    has_prior = any(base.settings.prior is not None for base in bases)
    for place, rival in enumerate(rivals):
        if rival in rivals[:place]:
            raise checks.BadValue(f"task.rivals names {rival.typed or rival.label} twice")
        if has_prior and rival.algorithm and not rival.algorithm.observes:
            raise checks.BadValue(
                f"the rival {rival.label} cannot use prior, so it would not meet {subject.label} "
                "on equal terms: drop prior, or that rival"
            )
    return _told_apart([subject, *rivals], tuned)


def _usual_rivals(subject: Contender, bases: Sequence[Trial]) -> list[Contender]:
    if type(subject.algorithm) is HGQGA:
        return [*map(named, _PAPERS)]
    names = [name for name in _USUAL if name != subject.label and _can_enter(name, bases)]
    return [*map(named, names), Contender("coin", provisional=bool(names))]


def _can_enter(name: str, bases: Sequence[Trial]) -> bool:
    """Whether an algorithm can use the problems' prior, and keep their constraints."""
    try:
        for base in bases:
            if base.settings.prior is not None or base.settings.constraints:
                base.changed(algorithm=get_algorithm(name))
    except checks.BadValue:
        return False
    return True


def named(name: str, key: str = "task.rivals") -> Contender:
    """A derived rival, or a registered algorithm with its defaults."""
    name = checks.choice(f"a name in {key}", name, [*algorithm_names(), *DERIVED])
    return (
        Contender(name)
        if name in DERIVED
        else Contender(name, get_algorithm(name), ("name",), name)
    )


def _told_apart(contenders: Sequence[Contender], tuned: Collection[str]) -> list[Contender]:
    """Namesakes add the settings that are not their defaults, or else their file or a number."""
    labels: list[str] = []
    for each in contenders:
        label = each.label
        namesakes = [other for other in contenders if other.label == label]
        if each.algorithm is not None and len(namesakes) > 1:
            if len({type(other.algorithm) for other in namesakes if other.algorithm}) > 1:
                label = each.typed
            words = grid.spelt(each.algorithm)
            own = [k for k in grid.unusual(each.algorithm) if k in each.pinned or k not in tuned]
            label = " ".join([label, *(f"{key}={words[key]}" for key in own)])
        labels.append(label if label not in labels else f"{label} #{len(labels) + 1}")
    return [
        dataclasses.replace(each, label=label, typed=each.typed or each.label)
        for each, label in zip(contenders, labels, strict=True)
    ]


def derived(rival: Contender, base: Trial, ours: Algorithm) -> Trial:
    """The trial of a rival that is made of the compared algorithm."""
    if rival.typed == "coin":
        return base.varied(rival.label, algorithm=ours, backend=Coins(), bank=False)
    assert isinstance(ours, HGQGA)  # line_up saw to it
    hqga = HQGA(**{key: getattr(ours, key) for key in fields.of(HQGA)})
    if rival.typed == "hqga_equal":
        hqga = dataclasses.replace(hqga, iterations=ours.generations - 1)
    return base.varied(rival.label, algorithm=hqga)


def at_equal_budget(rival: Contender, setting: Algorithm, base: Trial, ours: Algorithm) -> Trial:
    """`base` with this setting of the rival, which may spend what the compared algorithm may."""
    settings = base.changed(algorithm=ours).settings
    budget, given = settings.budget, int(settings.x0 is not None)
    planned = budget
    if isinstance(ours, HGQGA) and isinstance(setting, HGQGA):
        planned = ours.budget(settings.domain, None, given)  # maxfev cuts both short alike
    fitted = setting.for_budget(planned, given)
    if any(getattr(fitted, k, None) != getattr(setting, k, None) for k in rival.pinned):
        fitted = setting
    if fitted != setting and fitted.budget(settings.domain, settings.maxfev, given) == budget:
        return base.changed(algorithm=fitted)
    return base.changed(algorithm=fitted, maxfev=budget)
