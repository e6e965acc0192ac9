import random

import pytest


@pytest.fixture
def rig(apache_kafka, make_rig):
    """With `mean`, results do not depend on when refits happen."""
    return make_rig(method="mean", shards=4, partitions=3)


@pytest.fixture
def draw(request):
    """Random numbers that differ between repeats of a test, and are the same in each run."""
    return random.Random(request.node.name)
