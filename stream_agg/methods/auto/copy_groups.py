"""Grouping forecasters who copy each other, so that each group gets one vote.

Both stacks compare their most active forecasters in pairs, link the pairs that are alike into
groups, and split a vote among the members of a group who answer a question. Those steps are here.

What counts as alike differs, so each stack has its own `copies` module for it. Numbers have no
natural unit: they are compared in standard deviations of each question's crowd, and an exact tie
on a single question is already suspect. Probabilities are compared as they are, and only over
many questions, because honest forecasters often give the same round probability.
"""

import numpy as np
import scipy

from stream_agg.methods.arrays import Bools, Ints


def among_most_active(activity: Ints, limit: int) -> Bools:
    """True for at most `limit` forecasters, those of the highest activity above 0.

    Those who tie across the limit are all left out, so that their order and names do not matter.

    >>> among_most_active(np.array([5, 9, 5, 0]), limit=2)
    array([False,  True, False, False])
    """
    return activity > np.sort(activity)[::-1][limit:].max(initial=0)


def linked_groups(alike: Bools) -> Ints:
    """A group number from 0 for each forecaster, given a square matrix of who is like whom.

    A copy of a copy belongs to the same group as the original.

    >>> linked_groups(np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)).tolist()
    [0, 1, 0]
    """
    graph = scipy.sparse.csr_array(alike)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def members_present(question: Ints, group: Ints) -> Ints:
    """For each forecast, how many on its question come from its group, itself included.

    >>> members_present(question=np.array([0, 0, 0, 1]), group=np.array([4, 4, 2, 4]))
    array([2, 2, 1, 1])
    """
    keys = question * (int(group.max(initial=0)) + 1) + group
    ordered = np.sort(keys)
    return ordered.searchsorted(keys, "right") - ordered.searchsorted(keys)
