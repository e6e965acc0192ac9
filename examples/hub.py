"""Write a made-up forecast hub for docs/guides/hub-week.md, as it stands after some weeks.

Each week, four teams forecast the next two weeks' hospital admissions in three places. More weeks
only add to what fewer wrote.
"""

import argparse
import json
import math
import random
from datetime import date, timedelta
from itertools import product
from pathlib import Path
from statistics import NormalDist

PLACES = {"east": 300, "north": 100, "south": 200}
TEAMS = {"ash-arima": 0.04, "birch-seir": 0.08, "cedar-trend": 0.15, "elm-naive": 0.3}
HORIZONS, LEVELS = [1, 2], [0.05, 0.25, 0.5, 0.75, 0.95]
WEEKS = 52

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("weeks", type=int, choices=range(1, WEEKS + 1), metavar="weeks")
arguments = parser.parse_args()


def day(week):
    return str(date(2024, 10, 5) + timedelta(weeks=week))


def admissions(place, week):
    return round(PLACES[place] * (2 + math.sin(week / 4)))


def write(name, *lines):
    path = arguments.folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")


def required(values):
    return {"required": list(values), "optional": None}


def forecasts(team, week):
    chance, error = random.Random(f"{team} {week}"), TEAMS[team]
    for horizon, place in product(HORIZONS, PLACES):
        centre = admissions(place, week + horizon) * chance.lognormvariate(0, error)
        for level in LEVELS:
            value = centre * math.exp(NormalDist(0, error).inv_cdf(level))
            yield f"{day(week)},admissions,{horizon},{place},quantile,{level},{value:.0f}"


target = {"target_id": "admissions", "target_keys": {"target": "admissions"}}
task = {
    "task_ids": {
        "origin_date": {"required": None, "optional": [day(week) for week in range(WEEKS)]},
        "target": required(["admissions"]),
        "horizon": required(HORIZONS),
        "location": required(PLACES),
    },
    "output_type": {
        "quantile": {"output_type_id": required(LEVELS), "value": {"type": "double", "minimum": 0}}
    },
    "target_metadata": [target | {"is_step_ahead": True, "time_unit": "week"}],
}
rounds = {"round_id": "origin_date", "round_id_from_variable": True, "model_tasks": [task]}
rounds["submissions_due"] = {"relative_to": "origin_date", "start": -6, "end": 0}
write("hub-config/tasks.json", json.dumps({"rounds": [rounds]}))
write("hub-config/admin.json", json.dumps({"name": "Example hub", "file_format": ["csv"]}))
write("hub-config/model-metadata-schema.json", "{}")

HEADER = "origin_date,target,horizon,location,output_type,output_type_id,value"
for team, week in product(TEAMS, range(arguments.weeks)):
    write(f"model-output/{team}/{day(week)}-{team}.csv", HEADER, *forecasts(team, week))
seen = product(range(-1, arguments.weeks - 1), PLACES)
rows = (f"{day(week)},{place},{admissions(place, week)},{day(week + 1)}" for week, place in seen)
write("target-data/time-series.csv", "date,location,observation,as_of", *rows)
