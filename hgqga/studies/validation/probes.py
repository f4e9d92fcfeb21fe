"""The real circuits that validation sends to a backend, and the p-values of what comes back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Bits
from hgqga.backends.noise import Noise
from hgqga.ir import Batch, Circuit, Gate
from hgqga.studies.validation.exact import Exact

_COIN = Batch.of([Circuit(1, [Gate("H", (0,))])])
_TOSSES = 48  # a call each: shuffling can hide a frozen seed in any call with several draws


@dataclass(frozen=True)
class Probes:
    """Batches of real circuits. Under unknown `noise`, only the first kind of request is sent."""

    batches: Sequence[Batch]
    shots: int
    noise: Noise | None

    def requests(self) -> list[tuple[Batch, int]]:
        """Many shots of each batch; one shot of it doubled, twice; and a coin, again and again."""
        many = [(batch, self.shots) for batch in self.batches]
        if self.noise is None:
            return many
        doubled = [batch.repeated(2) for batch in self.batches]
        return many + [(batch, 1) for batch in doubled * 2] + [(_COIN, 1)] * _TOSSES

    def flip_rate(self, samples: Sequence[Bits]) -> float | None:
        """The share of bits with a certain value that came out wrong, if there are such bits."""
        counts = [Exact(b).flips(bits) for b, bits in zip(self.batches, samples, strict=False)]
        wrong, certain = np.sum(counts, axis=0)
        return float(wrong / certain) if certain else None

    def p_values(self, samples: Sequence[Bits]) -> dict[str, list[float]]:
        """The p-values of each check, given the samples of `requests`."""
        if self.noise is None:
            return {}
        outcomes, independence, fresh = [], [], []
        count = len(self.batches)
        for index, batch in enumerate(self.batches):
            exact = Exact(batch, self.noise)
            many, first, second = samples[index : 3 * count : count]
            outcomes += exact.outcome_p_values(many).tolist()
            if self.noise:
                outcomes.append(exact.error_p_value(many))
            independence += exact.independence_p_values(many).tolist()
            original, copy = np.split(first, 2)
            fresh += [
                exact.repeat_p_value(original, other) for other in (copy, second[: len(copy)])
            ]
        tosses = np.hstack(samples[3 * count :])
        fresh += Exact(_COIN, self.noise).outcome_p_values(tosses).tolist()
        return {"outcomes": outcomes, "independence": independence, "fresh draws": fresh}
