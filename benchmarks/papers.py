"""Reproduce the synthetic findings of the papers, and fail if one of them does not hold.

Run `python benchmarks/papers.py`. It prints each finding with what was measured, and draws the
figures of docs/reference/papers.md.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from stream_agg.methods import Aggregator, Method, Panel, create
from stream_agg.methods import bayesian_consensus as bc
from stream_agg.methods import partial_information as pi
from stream_agg.methods.arrays import Floats
from stream_agg.methods.ensembles import conjugate_ensemble, extremizes

ESTIMATORS = ("naive", "conservative", "greedy", "Bayesian")
INSTRUMENTS = (10, 25, 50, 100, 200)
BAD_SHARES = (0.25, 0.5, 0.75)

AGGREGATORS = ("mean", "median", "estimated Σ", "true Σ")
SIZES = (5, 20, 35)
RUNS = 40


class Finding(NamedTuple):
    """A finding of a paper, whether the simulation bears it out, and the figures that show it."""

    text: str
    holds: bool
    measured: str


def estimator_errors(
    m: int, n: int, alpha: float, beta: float, bad_variance: float, samples: int
) -> Floats:
    """The mean squared error of each of `ESTIMATORS`, with m good and n bad instruments."""
    random = np.random.default_rng([m, n])
    x = random.uniform(-5, 5, (samples, 1))
    good = random.normal(x, 1, (samples, m))
    bad = random.normal(alpha * x + beta, bad_variance**0.5, (samples, n))
    estimates = [
        bc.naive_estimate(good, bad),
        bc.conservative_estimate(good),
        bc.greedy_estimate(good, bad, alpha, beta),
        bc.bayesian_estimate(good, bad, alpha, beta),
    ]
    return ((estimates - x.T) ** 2).mean(axis=1)


def lvbc_figures(images: Path) -> Iterator[Finding]:
    """Reproduce figures 3 and 4 of the Bayesian consensus paper."""
    figure = Figure((9, 5.2), layout="constrained")
    rows, rmse = figure.subplots(2, 3, sharex=True, sharey=True), np.empty((2, 3, 5, 4))
    for row, (alpha, beta) in enumerate([(1.2, 0.2), (0.8, -0.2)]):
        for column, share in enumerate(BAD_SHARES):
            crowds = [(size - round(share * size), round(share * size)) for size in INSTRUMENTS]
            errors = [estimator_errors(m, n, alpha, beta, 1.5, 20_000) for m, n in crowds]
            rmse[row, column] = np.sqrt(errors)
            for line, name, style in zip(rmse[row, column].T, ESTIMATORS, "ooso", strict=True):
                look = {"marker": style, "ms": 4, "ls": "--" if name == "Bayesian" else "-"}
                rows[row, column].plot(INSTRUMENTS, line, label=name, **look)
            rows[row, column].set_title(f"α = {alpha}, β = {beta}, {share:.0%} bad", size=10)
    figure.supxlabel("instruments", size=10)
    figure.supylabel("RMSE", size=10)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(figure, images / "papers-lvbc.png")

    naive, conservative, greedy, bayesian = np.moveaxis(rmse, -1, 0)
    over, under = bayesian / greedy
    yield Finding(
        "LVBC figure 3: where instruments overestimate, greedy is marginally ahead of Bayesian",
        over.min() > 1 and over.max() < 1.05,
        f"RMSE ratio {over.min():.3f} to {over.max():.3f}",
    )
    yield Finding(
        "LVBC figure 4: where they underestimate, Bayesian is ahead of greedy",
        under.max() < 1,
        f"RMSE ratio {under.min():.3f} to {under.max():.3f}",
    )
    ratio = bayesian / conservative
    yield Finding(
        "LVBC figures 3 and 4: Bayesian beats conservative everywhere",
        ratio.max() < 1,
        f"RMSE ratio {ratio.min():.2f} to {ratio.max():.2f}",
    )
    ratio = bayesian / naive
    yield Finding(
        "LVBC figures 3 and 4: Bayesian beats naive everywhere",
        ratio.max() < 1,
        f"RMSE ratio {ratio.min():.2f} to {ratio.max():.2f}",
    )


def lvbc_propositions(images: Path) -> Iterator[Finding]:
    """Check propositions 4, 6 and 7, each of which says where one estimator overtakes another.

    A parameter is varied from 0.8 to 1.25 times its bound. The ratio of errors must cross 1 there.
    """
    factors = np.array([0.8, 0.9, 1, 1.1, 1.25])
    ratios = np.empty((3, 3, len(factors)))
    crowds = [(4, 6, 0.7), (5, 5, 1.5), (3, 9, 1.2)]
    for (at, (m, n, alpha)), (step, factor) in product(enumerate(crowds), enumerate(factors)):
        least_alpha = (3 / 2 + (9 / 4 + 2 * m / n) ** 0.5) ** 0.5
        fourth, sixth, seventh = (
            estimator_errors(m, n, slope, 0.2, noise, 200_000)
            for slope, noise in [
                (alpha, factor * (n / m + 2) * alpha**2),
                (alpha, factor * (n / m * alpha**2 + 2)),
                (factor * least_alpha, 2),
            ]
        )
        ratios[:, at, step] = fourth[2] / fourth[1], sixth[3] / sixth[1], seventh[3] / seventh[2]

    figure = Figure((9, 3), layout="constrained")
    findings = [
        (4, "greedy", "conservative", "σ*²/σ²", "up to (n/m + 2)α²", 1),
        (6, "Bayesian", "conservative", "σ*²/σ²", "up to (n/m)α² + 2", 1),
        (7, "Bayesian", "greedy", "α", "above √(3/2 + √(9/4 + 2m/n)), at σ*²/σ² = 2", -1),
    ]
    for axes, ratio, finding in zip(figure.subplots(1, 3), ratios, findings, strict=True):
        number, winner, loser, varied, bound, direction = finding
        axes.plot(factors, ratio.T, marker="o", ms=4, label=[f"{m}, {n}" for m, n, _ in crowds])
        axes.axhline(1, color="grey", lw=0.7)
        axes.axvline(1, color="grey", lw=0.7)
        axes.set(xlabel=f"{varied} ÷ its bound", ylabel=f"MSE, {winner} ÷ {loser}")
        axes.set_title(f"Proposition {number}", size=10)
        inside, at_bound, outside = ratio[:, ::2].T[::direction]
        yield Finding(
            f"LVBC proposition {number}: {winner} beats {loser} for {varied} {bound}",
            inside.max() < 1 < outside.min() and np.abs(at_bound - 1).max() < 0.01,
            f"MSE ratio at the bound {at_bound.min():.3f} to {at_bound.max():.3f}",
        )
    figure.axes[0].legend(title="good, bad", fontsize=8)
    save(figure, images / "papers-propositions.png")


def lvbc_errors(method: Method, alpha: float, beta: float) -> float:
    """The RMSE on 1,000 questions after a fit on 1,000 others; 36 of 48 instruments are bad."""
    random, bad = np.random.default_rng(0), np.arange(48) < 36
    x = random.uniform(-5, 5, (2000, 1))
    readings = random.normal(np.where(bad, alpha * x + beta, x), np.where(bad, 1.5**0.5, 1))
    fitted = Aggregator(method).fit(Panel.of("numeric", readings[:1000], outcome=x[:1000, 0]))
    errors = fitted.predict(Panel.of("numeric", readings[1000:])).values - x[1000:]
    return float(np.sqrt(np.square(errors).mean()))


def lvbc_method(images: Path) -> Iterator[Finding]:
    """Run the method `lvbc` on the paper's process, without telling it who is bad or how."""
    methods = {"default": create("lvbc"), "median": create("median")}
    for estimator in ("paper", "gibbs", "bayesian", "greedy", "conservative", "naive"):
        methods[estimator] = create("lvbc", estimator=estimator)
    for alpha, beta in [(1.2, 0.2), (0.8, -0.2)]:
        rmse = {name: lvbc_errors(method, alpha, beta) for name, method in methods.items()}
        yield Finding(
            f"The method lvbc has an RMSE of at most 0.20 with 75% bad instruments of α = {alpha}",
            max(rmse["default"], rmse["paper"], rmse["gibbs"]) <= 0.20,
            ", ".join(f"{name} {error:.3f}" for name, error in rmse.items()),
        )


def information_worlds(forecasters: int, questions: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield Σ, forecasts and outcomes for each run, simulated as in section 4 of the paper.

    A run draws the same δ whatever the numbers of forecasters and questions.
    """
    for run in range(RUNS):
        random = np.random.default_rng(run)
        delta = random.uniform(0.1, 0.9, max(SIZES))
        outcome = random.normal(size=max(*SIZES, questions))
        z = random.normal(np.outer(outcome, delta), np.sqrt(delta - delta**2))
        sigma = np.outer(delta, delta) + np.diag(delta - delta**2)
        yield sigma[:forecasters, :forecasters], z[:questions, :forecasters], outcome[:questions]


def information_errors(forecasters: int, questions: int) -> Floats:
    """The mean RMSE of each of `AGGREGATORS`."""
    errors = []
    for sigma, z, outcome in information_worlds(forecasters, questions):
        estimate, _ = pi.validate(pi.pairwise_covariance(z), z, pi.kappa_grid(forecasters))
        revealed = [pi.revealed_values(each, z, prior_mean=0) for each in (estimate, sigma)]
        errors.append([z.mean(axis=1), np.median(z, axis=1), *revealed] - outcome)
    return np.sqrt(np.square(errors).mean(axis=2)).mean(axis=0)


def method_error(**settings: object) -> float:
    """The mean RMSE of the method `partial_information`, with 20 forecasters and 20 questions."""
    blank, errors = Aggregator(create("partial_information", **settings)), []
    for _, z, outcome in information_worlds(20, 20):
        panel = Panel.of("numeric", z, baseline=0)
        errors.append(blank.fit(panel).predict(panel).values[:, 0] - outcome)
    return float(np.sqrt(np.square(errors).mean(axis=1)).mean())


def partial_information(images: Path) -> Iterator[Finding]:
    """Reproduce figure 4 of the partial information paper."""
    shapes = {(20, size) for size in SIZES} | {(size, 20) for size in SIZES}
    rmse = {shape: information_errors(*shape) for shape in shapes}
    by_questions = np.array([rmse[20, size] for size in SIZES])
    by_crowd = np.array([rmse[size, 20] for size in SIZES])
    figure = Figure((8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    left.plot(SIZES, by_questions, marker="o", ms=4, label=AGGREGATORS)
    left.set(xlabel="questions, with 20 forecasters", ylabel="RMSE", xticks=SIZES, ylim=(0, 0.65))
    right.plot(SIZES, by_crowd, marker="o", ms=4)
    right.set(xlabel="forecasters, with 20 questions", xticks=SIZES)
    figure.legend(loc="outside upper center", ncols=4)
    save(figure, images / "papers-partial-information.png")

    mean, median, estimated, true = np.array(list(rmse.values())).T
    centre = zip(AGGREGATORS, rmse[20, 20], strict=True)
    yield Finding(
        "Partial information figure 4: true Σ beats estimated Σ, which beats mean and median",
        ((true < estimated) & (estimated < np.minimum(mean, median))).all(),
        "RMSE at N = K = 20: " + ", ".join(f"{name} {error:.2f}" for name, error in centre),
    )
    gap = by_questions[:, 2] - by_questions[:, 3]
    far, farthest = (np.subtract(*information_errors(20, size)[2:]) for size in (200, 2000))
    yield Finding(
        "Partial information figure 4a: estimated Σ nears true Σ, given far more questions",
        farthest < far < gap.min() and farthest < gap.min() / 2,
        f"gap {gap[0]:.2f} at K = 5, {gap[-1]:.2f} at 35, {far:.2f} at 200, {farthest:.2f} at 2000",
    )
    gain = by_crowd[0] - by_crowd[-1]
    yield Finding(
        "Partial information figure 4b: more forecasters help estimated Σ more than the mean",
        gain[2] > gain[0] > 0,
        f"from N = 5 to 35 RMSE falls by {gain[2]:.2f} against {gain[0]:.2f}",
    )
    known, unknown = (method_error(estimator="paper", known_prior=each) for each in (True, False))
    yield Finding(
        "The paper's form of partial_information does as well as estimated Σ with `known_prior`",
        known <= rmse[20, 20][2],
        f"RMSE {known:.2f}; {unknown:.2f} without it",
    )
    default = method_error()
    yield Finding(
        "The default partial_information has an RMSE of at most 0.30, with no prior and no outcome",
        default <= 0.30,
        f"RMSE {default:.3f}; {method_error(known_prior=True):.3f} with `known_prior`",
    )


def extremizing_regions(images: Path) -> Iterator[Finding]:
    """Reproduce figure 1 of the Bayesian ensembles paper."""
    figure = Figure((9, 3.3), layout="constrained")
    grid, prior = (np.arange(400) + 0.5) / 400, special.ndtr(-1.25 / 2**0.5)
    reports = np.array(list(product(grid, grid)))
    average, regions, pooled = reports.mean(axis=1), [], []
    panels = {
        "beta/Bernoulli, private": ("beta_bernoulli", 0.5, 2, 2, 0),
        "normal/normal, private": ("normal_normal", prior, 1, 2, 0),
        "normal/normal, one point shared": ("normal_normal", prior, 1, 1, 1),
    }
    for axes, (title, model) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        pair, p0, strength, private, shared = model
        pooled.append(
            conjugate_ensemble(
                pair, reports, prior=p0, strength=strength, private=private, shared=shared
            )
        )
        # Definition 1 leaves out an average that equals the prior.
        regions.append(~extremizes(pooled[-1], average, p0) & ~np.isclose(average, p0))
        look = {"origin": "lower", "extent": (0, 1, 0, 1), "cmap": "Greys", "vmin": 0, "vmax": 2}
        axes.imshow(regions[-1].reshape(len(grid), -1), **look)
        axes.plot(p0, p0, "o", color="C3", ms=4)
        axes.set(xlabel="$p_2$", ylabel="$p_1$")
        axes.set_title(title, size=10)
    save(figure, images / "papers-extremizing.png")

    beta, private_only, with_shared = np.mean(regions, axis=1)
    yield Finding(
        "Ensembles figure 1a: with private information, beta/Bernoulli always extremizes",
        beta == 0,
        f"{beta:.0%} of reports anti-extremize",
    )
    pair = np.array([[0.75, 0.5], [0.75, 0.75]])
    example = conjugate_ensemble("beta_bernoulli", pair, prior=0.5, strength=2, private=1, shared=1)
    yield Finding(
        "Ensembles figure 1b: with a shared point it anti-extremizes at p₂ = 1/2, and not at 3/4",
        extremizes(example, pair.mean(axis=1), 0.5).tolist() == [False, True],
        f"{example[0]:.3f} against an average of 0.625; {example[1]:.3f} against 0.75",
    )
    yield Finding(
        "Ensembles figure 1c: normal/normal mostly extremizes, but not always",
        0 < private_only < 0.5,
        f"{private_only:.0%} of reports anti-extremize",
    )
    reach = [np.abs(each - prior).mean() for each in pooled[1:]]
    yield Finding(
        "Ensembles figure 1d: sharing a point enlarges that region and lessens the extremizing",
        with_shared > private_only and reach[1] < reach[0],
        f"{with_shared:.0%} anti-extremize; distance from p₀ {reach[0]:.2f} to {reach[1]:.2f}",
    )


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=90, metadata={"Software": None})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[1] / "docs" / "images"
    parser.add_argument("--images", type=Path, default=default, help="where the figures go")
    images = parser.parse_args().images
    images.mkdir(parents=True, exist_ok=True)
    failed = False
    studies = lvbc_figures, lvbc_propositions, lvbc_method, extremizing_regions, partial_information
    for study in studies:
        for finding in study(images):
            print(
                "holds" if finding.holds else "FAILS", f"{finding.text}\n      {finding.measured}"
            )
            failed |= not finding.holds
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
