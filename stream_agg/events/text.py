"""Making text that came from users safe to print."""


def printable(value: object) -> str:
    """The text with its unprintable characters written as escapes.

    They then cannot control a terminal, and ids that differ only in such characters look different.
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
