"""A small made-up stream with every kind of question, for the tests of `Engine`.

Each `engine-format-N.saved` is `Engine()` after all of `events()`. Every later release must open
those files, so they are never made again.
"""

import random

from tests.streams import exclusion, forecast, question, resolution

NAMES = ("ada", "ben", "cleo", "dev")


def events(rounds=14):
    """In each round, a question of each kind. Those of the last round stay open."""
    draw, made = random.Random(7), []
    for number in range(rounds):
        now, truth = 100 * number, draw.gauss(50, 10)
        happens = truth > 50
        made.append(question(now, f"n{number}", domain="n", closes=now + 50, baseline=50))
        for spread, name in enumerate(NAMES, 1):
            guess = round(draw.gauss(truth, 2 * spread), 1)
            p = round(min(max(guess / 40 - 0.75, 0.05), 0.95), 2)
            by_domain = {
                "b": {"probability": p},
                "c": {"probabilities": {"up": p, "down": round(1 - p, 2)}},
                "n": {"value": guess},
                "q": {"quantiles": {"0.1": guess - 5, "0.5": guess, "0.9": guess + 5}},
            }
            made += [
                forecast(name, now + spread // 2, f"{domain}{number}", domain=domain, **fields)
                for domain, fields in by_domain.items()
            ]
        if number == rounds // 2:
            made.append(exclusion("dev", now + 2, domain="b"))
        if number < rounds - 1:
            outcomes = {"b": happens, "c": "up" if happens else "down", "n": truth, "q": truth}
            made += [
                resolution(now + 60, f"{domain}{number}", domain=domain, outcome=outcome)
                for domain, outcome in outcomes.items()
            ]
    return made
