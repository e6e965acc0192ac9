"""Print sixty days of made-up events for docs/tutorial.md: three forecasts and an outcome a day.

Each forecast is the day's true sales plus normal noise, whose size depends on the forecaster.
"""

import argparse
import json
import random
from datetime import date, timedelta

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--domain", default="default")
parser.add_argument("--seed", type=int, default=3, help="the default gives a typical result")
parser.add_argument(
    "--noise",
    type=float,
    nargs=3,
    default=[5, 10, 20],
    metavar=("ADA", "BEN", "CLEO"),
    help="the standard deviation of each one's error, in loaves",
)
arguments = parser.parse_args()
chance = random.Random(arguments.seed)

for days in range(60):
    day = date(2025, 3, 2) + timedelta(days)
    sold = round(chance.gauss(120, 25))
    question = {"domain": arguments.domain, "question": str(day)}
    forecast = {"type": "forecast", **question, "time": f"{day}T06:00"}
    for name, noise in zip(("ada", "ben", "cleo"), arguments.noise, strict=True):
        print(
            json.dumps(forecast | {"forecaster": name, "value": round(chance.gauss(sold, noise))})
        )
    resolution = {"type": "resolution", **question, "time": f"{day}T18:00"}
    print(json.dumps(resolution | {"outcome": sold}))
