"""How the commands that run the engine manage their memory."""

import gc

_REUSED_BYTES = 12 * 2**20


def tune_memory() -> None:
    """Call once the imports are done."""
    # Events make many objects but hardly any cycles.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
    # glibc gives the memory of numpy's temporary arrays back at once, so each new one costs page
    # faults. After a block is freed, it keeps that much for reuse: see M_MMAP_THRESHOLD in mallopt.
    bytes(_REUSED_BYTES)
