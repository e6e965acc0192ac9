"""Exponentially weighted averages by forecaster or series, as they stood at each cutoff.

The average for a question holds only outcomes that were known before its cutoff. Whatever is built
from it is therefore out of sample, whenever and however often the refits came.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder


class RunningAverages:
    """An index over entries, such as forecasts, for averaging any amounts that they carry.

    Each entry has a `key` (its forecaster or series, numbered below `keys`) and a `question` (its
    place in `order`). Entries must come in order of question.
    """

    def __init__(self, order: ResolutionOrder, key: Ints, question: Ints, keys: int) -> None:
        # Numpy sorts small integer types in linear time.
        self._by_key = np.argsort(key.astype(np.min_scalar_type(keys)), kind="stable")
        key, question = key[self._by_key], question[self._by_key]
        stride = len(order.known)
        places = key * stride + question
        bounds = np.searchsorted(places, np.arange(keys + 1) * stride)
        position = np.arange(len(key)) - bounds[key]
        # Indices into the running sums, which have a zero at index 0 for "no entry yet".
        seen = np.searchsorted(places, key * stride + order.known[question])
        self._then = np.empty_like(seen)
        self._then[self._by_key] = np.where(seen > bounds[key], seen, 0)
        self._now = np.where(bounds[1:] > bounds[:-1], bounds[1:], 0)
        self._count = np.append(0, position + 1)
        # The sums are built by doubling: each step adds the sum that ends `shift` entries earlier.
        shifts = [2**step for step in range(int(position.max()).bit_length())]
        self._steps = [(shift, position[shift:] >= shift) for shift in shifts]

    def average(
        self, amounts: Floats, half_life: float, prior_count: float
    ) -> tuple[Floats, Floats]:
        """Average `amounts` by key: for each entry as of its cutoff, and for each key as of now.

        An entry's weight halves with every `half_life` later entries of its key. Each key starts
        with `prior_count` entries of 0, which shrinks a short record. A key with no entry averages
        0.
        """
        decay = 0.5 ** (1 / half_life)
        sums = np.append(0.0, amounts[self._by_key])
        running = sums[1:]
        for shift, same_key in self._steps:
            running[shift:] += decay**shift * running[:-shift] * same_key
        counts = (1 - decay ** np.arange(self._count.max() + 1)) / (1 - decay)
        averages = sums / np.maximum(counts + prior_count, 1)[self._count]
        return averages[self._then], averages[self._now]
