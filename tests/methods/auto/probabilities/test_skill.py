import numpy as np
import pytest

from stream_agg.methods import Panel
from stream_agg.methods.auto.probabilities.skill import (
    HALF_LIFE,
    PRIOR_QUESTIONS,
    SHARPNESS,
    SkillRecords,
)
from stream_agg.methods.auto.probabilities.snapshots import Snapshots


def records_of(panel):
    snapshots = Snapshots.of(panel)
    return SkillRecords(snapshots, np.ones(len(snapshots.panel.time)))


@pytest.mark.parametrize("known", [0, 1, 37, 150])
def test_a_log_weight_follows_its_formula_on_the_known_questions_alone(known):
    random = np.random.default_rng(0)
    forecasts, outcome = random.random((150, 3)), random.random(150) < 0.5
    losses = (forecasts - outcome[:, None])[:known] ** 2
    fade = 0.5 ** (np.arange(known)[::-1] / HALF_LIFE)
    own, count = fade @ losses, fade.sum()
    expected = (
        SHARPNESS * (1 - own / own.mean()) * count / (count + PRIOR_QUESTIONS) if known else 0
    )
    records = records_of(Panel.of("binary", forecasts, outcome=outcome))
    assert records.log_weight(np.arange(3), np.full(3, known)) == pytest.approx(expected, abs=1e-5)


def test_answering_alone_earns_nothing():
    panel = Panel.of("binary", [[1, np.nan], [np.nan, 0]] * 20, outcome=np.ones(40))
    assert records_of(panel).log_weight(np.arange(2)).tolist() == [0, 0]
