import numpy as np

from stream_agg.methods import Panel
from stream_agg.methods.auto.validation import Schedule, validate

ALWAYS = Schedule(patience=0, least=0, kept=100, parts=1)


def window(count, **fields):
    return Panel.of("numeric", np.ones((count, 1)), outcome=0, **fields)


def validated(windows, schedule=ALWAYS):
    """A fit is the number of the last question that it saw, and that is also what it predicts."""
    validation = None
    for panel in windows:
        validation = validate(
            validation,
            panel,
            schedule,
            fit=lambda count, last, panel=panel: int(panel.question[count - 1]),
            predict=lambda fit, questions: np.full((len(questions), 1), fit),
            untested=np.array([-1]),
        )
    return validation


def growing(panel, ends):
    return [panel.take(slice(end)) for end in ends]


def predictions(validation):
    return validation.predictions[:, 0].tolist()


def fits(validation):
    return [fit for _, fit in validation.fits]


def test_a_question_is_predicted_by_the_newest_fit_from_strictly_before_its_cutoff():
    panel = window(6, resolved=np.arange(6) + 2)
    assert predictions(validated(growing(panel, range(1, 7)))) == [-1, -1, 0, 1, 2, 3]
    tied = window(6, cutoff=np.arange(6), resolved=np.arange(6) + 2)
    assert predictions(validated(growing(tied, range(1, 7)))) == [-1, -1, -1, 0, 1, 2]


def test_a_first_window_is_predicted_part_by_part_even_if_no_cutoff_is_known():
    validation = validated([window(8, cutoff=np.inf)], ALWAYS._replace(parts=4))
    assert predictions(validation) == [-1, -1, 1, 1, 3, 3, 5, 5]
    assert validation.newest == 7


def test_a_prediction_stays_with_its_question_as_the_window_moves_on():
    panel = window(8)
    windows = [*growing(panel, [2, 4, 6]), panel.take([3, 5, 6, 7])]
    validation = validated(windows, ALWAYS._replace(kept=1))
    assert predictions(validation) == [1, 3, 5, 5]
    assert fits(validation) == [7]


def test_a_costly_model_waits_until_enough_questions_are_new():
    schedule = Schedule(patience=0.5, least=4, kept=100)
    assert fits(validated(growing(window(30), range(1, 31)), schedule)) == [3, 7, 11, 17, 26]


def test_fits_that_are_older_than_the_window_needs_are_dropped():
    panel = window(50)
    assert fits(validated(panel.take(slice(at, at + 3)) for at in range(48))) == [46, 47, 48, 49]


def test_a_fit_that_saw_a_voided_outcome_gives_way_to_one_that_did_not():
    panel = window(5)
    validation = validated([*growing(panel, [2, 4, 3]), panel.take([0, 1, 2, 4])])
    assert predictions(validation) == [-1, -1, 1, 2]
