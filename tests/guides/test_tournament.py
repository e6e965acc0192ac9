import json

from tests.guides.reader import Reader, steps


def test_the_guide(make_rig, tmp_path):
    reader = Reader(tmp_path, make_rig(shards=2, partitions=1))
    guide = steps("docs/guides/tournament.md")
    reader.follow(guide)

    [ask] = (step.commands for step in guide if step.commands.startswith("curl"))
    [people] = json.loads(reader.take(ask))["questions"]
    [bots] = json.loads(reader.take(ask.replace("view=people", "view=bots")))["questions"]
    assert (people["forecasters"], bots["forecasters"]) == (2, 1)
    assert bots["probability"] < 0.5 < people["probability"]
    assert reader.rig.dead_letters() == []
