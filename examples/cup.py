"""Print the made-up tournament of docs/guides/tournament.md as CSV: one yes-or-no question a day.

Each forecaster sees the true log odds plus normal noise. The two bots share most of theirs.
"""

import csv
import math
import random
import sys
from datetime import date, timedelta

PEOPLE = {"ada": 0.4, "ben": 1.0, "cleo": 1.8}
BOTS = {"owl-bot": 0.3, "fox-bot": 0.6}
"""The standard deviation of each one's own noise."""

chance = random.Random(0)
table = csv.writer(sys.stdout, lineterminator="\n")
table.writerow(["question", "forecaster", "is_bot", "date", "probability", "outcome", "resolved"])


def probability(log_odds):
    return 1 / (1 + math.exp(-log_odds))


for number in range(1, 201):
    day = date(2025, 1, 1) + timedelta(number - 1)
    resolved = day + timedelta(2)
    truth, bots_noise = chance.gauss(0, 1.5), chance.gauss(0, 1.5)
    outcome = "yes" if chance.random() < probability(truth) else "no"
    for name, noise in (PEOPLE | BOTS).items():
        is_bot = name in BOTS
        said = probability(chance.gauss(truth + is_bot * bots_noise, noise))
        table.writerow([f"q{number}", name, is_bot, day, f"{said:.2f}", outcome, resolved])
