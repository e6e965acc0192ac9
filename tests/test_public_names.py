"""A name that a release made public stays importable from the same module."""

from importlib import import_module

import pytest

RELEASED = {
    "stream_agg.files.hubs.export": "write_model_output",
    "stream_agg.files.reading": "read_sources",
    "stream_agg.files.spreadsheet": "write_csv",
    "stream_agg.methods": (
        "Aggregator Consensus Evidence Method Model Panel Pooled Roster UnservedKindError "
        "available create"
    ),
    "stream_agg.methods.auto": "Auto",
    "stream_agg.methods.auto.numbers": "NumberModel NumberStack",
    "stream_agg.methods.auto.probabilities": "ProbabilityModel ProbabilityStack",
    "stream_agg.methods.bayesian_consensus": (
        "BayesianRegression Forest Groups InverseMse Lvbc Ridge bayesian_estimate "
        "bayesian_variance conservative_estimate conservative_variance gibbs_sample "
        "greedy_estimate greedy_variance naive_estimate naive_variance posterior"
    ),
    "stream_agg.methods.combining": "min_variance_weights",
    "stream_agg.methods.ensembles": "conjugate_ensemble extremizes generalized_probit karmarkar",
    "stream_agg.methods.partial_information": (
        "InformationStructure PartialInformation from_deviations from_probits kappa_grid "
        "least_kappa pairwise_covariance project revealed_probabilities revealed_values "
        "validate"
    ),
    "stream_agg.methods.peer_assessment": "error_rates surrogate_score",
    "stream_agg.methods.practice": "mlpol_weights recency_weights",
    "stream_agg.methods.scores": (
        "absolute_error asymmetric_log_score auc brier covered log_score r_squared "
        "squared_error weighted_interval_score"
    ),
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_is_still_exported(path):
    module = import_module(path)
    exported = {name for name in module.__all__ if hasattr(module, name)}
    assert set(RELEASED[path].split()) <= exported
