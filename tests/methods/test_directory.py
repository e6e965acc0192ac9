"""Codes and remembered look-ups give what looking each name up gives."""

import pickle
import random

import pytest

from stream_agg.methods.directory import REMEMBERED, CodedNames, Directory


@pytest.mark.parametrize("seed", range(5))
def test_a_growing_directory_keeps_its_codes_and_finds_its_names_in_any_index(seed):
    draw, everybody = random.Random(seed), [f"name-{number}" for number in range(60)]
    indexes = [
        {name: at for at, name in enumerate(draw.sample(everybody, 30))}
        for _ in range(REMEMBERED + 2)
    ]
    directory, given = Directory(), []
    for _ in range(40):
        names = draw.choices(everybody, k=draw.randrange(4))
        given.append((names, CodedNames(directory, directory.codes_of(names))))
        index = draw.choice(indexes)
        assert directory.look_up(index).tolist() == [index.get(name, -1) for name in directory]
    assert directory == list(dict.fromkeys(name for names, _ in given for name in names))
    for names, coded in given:
        assert list(coded) == [coded[at] for at in range(len(coded))] == names
        assert list(coded[1:]) == names[1:]


def test_a_pickled_directory_keeps_its_codes_and_goes_on_from_them():
    copied = pickle.loads(pickle.dumps(Directory(["a", "b"])))
    assert copied.codes_of(["c", "b"]).tolist() == [2, 1]
    assert copied == ["a", "b", "c"]
