"""The garbage collector's settings for the commands that run the engine."""

import gc


def collect_seldom() -> None:
    """Call once the imports are done. Events make many objects but hardly any cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
