import dataclasses
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, mean_absolute_error, r2_score

from fitted import fit_decoder, make_trials
from spdnet._pipeline.models import MODELS
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.viz import Run, rank_runs, write_comparison, write_report
from spdnet.viz._report import _model_panels
from spdnet.viz._report._paired import pair_runs
from spdnet.viz._report._sources import find_sources

ODD = ("<script>alert(1)</script>", "$\\oops$ & {{ 1 }}", "左手")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def run_with(hits, name="model", labels=None, n_subjects=1, **fields):
    hits = np.asarray(hits, bool)
    labels = np.arange(len(hits)) % 2 if labels is None else np.asarray(labels)
    subjects = np.arange(len(hits)) * n_subjects // len(hits)
    return run_of(labels, np.where(hits, labels, 1 - labels), subjects, name, **fields)


def run_of(true, predicted, fold_of_trial, name="model", owners=None, **fields):
    """Scored by scikit-learn. Each fold is a subject of its own, unless ``owners`` names them."""
    true, predicted, fold_of_trial = map(np.asarray, (true, predicted, fold_of_trial))
    scorers = {
        "accuracy": lambda a, b: np.mean(a == b),
        "balanced_accuracy": balanced_accuracy_score,
    }
    if true.dtype.kind == "f":
        scorers, fields["task"] = {"r2": r2_score, "mae": mean_absolute_error}, "regression"
    owners, folds = np.arange(fold_of_trial[-1] + 1) if owners is None else np.array(owners), []
    for k, owner in enumerate(owners):
        own = fold_of_trial == k
        scores = {key: score(true[own], predicted[own]) for key, score in scorers.items()}
        sizes = {"n_test": own.sum(), "n_train": (~own).sum()}
        folds.append({"subject": owner, "fold": k, **scores, **sizes})
    return Run(name, folds, true, predicted, np.arange(len(true)), owners[fold_of_trial], **fields)


def regression(n, noise, targets=(), seed=0):
    rng = np.random.default_rng(seed)
    true = 50 + 10 * rng.standard_normal((n, *targets))
    return true, true + 10 * noise * rng.standard_normal(true.shape)


@pytest.fixture
def report(tmp_path):
    def write(run, **extras):
        write_report(tmp_path / "report.html", run, **extras)
        return Page(tmp_path / "report.html")

    return write


@pytest.mark.parametrize(
    ("name", "options", "titles"),
    [
        ("csp", {}, ["CSP patterns", "Share of the distance"]),
        ("csp", {"bands": "bank", "stack_bands": False, "windows": 2}, ["Shown for window"]),
        ("csp", {"bands": [[8, 16], [16, 30]], "recenter": "pooled"}, ["where it is strongest"]),
        ("xdawn", {}, ["Mean responses", "Xdawn patterns"]),
        ("tangent", {"paradigm": "p300"}, ["Mean responses", "Xdawn patterns"]),
        ("quantizer", {}, ["Symbolic time series"]),
        ("atom_coder", {}, ["Atom weights"]),
        ("tsmnet", {}, ["What the network has learnt", "Spatial patterns", "Frequency responses"]),
        ("signal_spdnet", {}, ["Spatial patterns", "Frequency responses"]),
        ("spdnet", {"classes": ODD}, ["Spatial patterns", "What the network has learnt"]),
        ("green", {}, ["Spatial patterns", "Frequency responses"]),
        ("tensor_cspnet", {}, ["What the network has learnt", "Spatial patterns"]),
    ],
)
def test_each_model_gets_its_figures(name, options, titles):
    options = dict(options)
    trials = make_trials(24, unit=1e-13, classes=options.pop("classes", ODD[:2]))
    panels = _model_panels.model_panels(fit_decoder(name, trials, epochs=1, **options), trials)
    assert all(panel.svg for panel in panels), [panel.caption for panel in panels]
    text = " ".join(f"{panel.title} {panel.caption}" for panel in panels)
    assert all(title in text for title in [*titles, "Geodesic map"])


def test_patterns_are_those_of_the_electrodes_whatever_the_recentring():
    trials, drawn = make_trials(), []
    for recenter in ("none", "pooled"):
        fitted = _model_panels._Fitted(fit_decoder("csp", trials, recenter=recenter), trials)
        drawn.append(fitted.at_electrodes(fitted.model.csp_.patterns_))
    np.testing.assert_allclose(*np.abs(drawn), atol=1e-6)


class LogPowers(torch.nn.Module):
    """3 log(power of the first filter's output) − log(that of the second's)."""

    def __init__(self, filters):
        super().__init__()
        self.filters = filters

    def forward(self, X):
        C = X if X.shape[-1] == X.shape[-2] else X @ X.mT
        powers = (self.filters @ C * self.filters).sum(-1)
        return powers.log() @ torch.tensor([[3.0], [-1.0]]).double()


@pytest.mark.parametrize("keeps_signals", [False, True])
def test_the_sources_of_a_network_are_the_columns_of_the_mixing(keeps_signals):
    """Five channels, two of them in another unit, hold four uncorrelated sources."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((5, 4))
    units = np.array([1e-5, 1e-5, 1e-5, 1e-13, 1e-13])
    waves = np.sin(np.outer(range(1, 5), np.arange(32)) * np.pi / 16)
    X = torch.from_numpy(units[:, None] * mixing @ (rng.lognormal(0, 0.5, (20, 4, 1)) * waves))
    module = Pipeline(Preprocessing(5, keeps_signals=keeps_signals), MODELS["spdnet"])
    module.model = LogPowers(torch.from_numpy(np.linalg.pinv(mixing)[:2] / units))
    effects, patterns = find_sources(module, X if keeps_signals else X @ X.mT, torch.eye(1))
    np.testing.assert_allclose(effects[0], [6, -2, 0, 0], atol=1e-9)
    scales = patterns[0, :2].numpy() / units / mixing.T[:2]
    np.testing.assert_allclose(scales / scales[:, :1], 1, rtol=1e-9)


def test_the_page_is_self_contained_and_names_stay_text(report):
    trials = make_trials(24, classes=ODD)
    trials = dataclasses.replace(trials, ch_names=(*ODD, "a", "b"))
    config = {"data": {"path": "<img src=x>\udcff.npz"}, ODD[0]: ODD[1]}
    folds = [{"subject": name, "accuracy": 0.5, "roc_auc": None} for name in ODD]
    run = Run(ODD[0], folds, trials.y, trials.y, summary=ODD, config=config)
    history = {"train_loss": [1, 0.5], "val_loss": [1, np.nan]}
    page = report(run, decoder=fit_decoder("csp", trials), trials=trials, history=history)
    assert not page.tags & {"script", "img", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert all(page.texts.count(name) >= 5 for name in ODD)
    assert "could not be drawn" not in page.text
    assert re.search(r"Learning curve: loss.* torch \d", page.text)


def test_a_figure_that_fails_leaves_a_note(report):
    trials = make_trials(24)
    decoder = fit_decoder("mdm", trials)
    trials.X[3] = np.nan
    page = report(run_with([1, 0, 1, 1]), decoder=decoder, trials=trials)
    assert "could not be drawn: Trial 3 holds a NaN" in page.text
    assert "75.0%" in page.text


@pytest.mark.parametrize(
    ("hits", "labels", "verdict"),
    [
        (np.arange(100) < 70, None, "Above chance"),
        (np.arange(10) < 7, None, "Not distinguishable from chance"),
        (np.arange(100) < 30, None, "Below chance"),
        (np.arange(600) < 500, np.arange(600) // 500, "Not distinguishable .* is 50.0%"),
    ],
)
def test_the_verdict_allows_for_few_trials_and_uneven_classes(report, hits, labels, verdict):
    assert re.search(verdict, report(run_with(hits, labels=labels)).text)


def test_two_good_subjects_are_too_few_and_not_at_chance(report):
    run = run_with(np.arange(100) % 50 < np.repeat([48, 36], 50), n_subjects=2)
    assert "Too few subjects to be sure" in report(run).text


def test_where_each_subject_has_one_label_a_hold_out_counts_subjects(report):
    subjects = np.arange(200) // 50
    run = run_of(subjects % 2, subjects % 2, np.zeros(200, int))
    assert "Above chance" in report(run).text
    text = report(dataclasses.replace(run, subjects=subjects)).text
    assert "Too few subjects to be sure" in text and "over 4 subjects" in text


def test_a_hold_outs_interval_is_close_to_wilsons():
    expected = stats.binomtest(69, 80).proportion_ci(method="wilson")
    interval = run_with(np.arange(80) < 69).interval("accuracy")
    np.testing.assert_allclose(interval, expected, atol=0.003)


def test_the_interval_of_several_folds_is_over_subjects_or_allows_for_shared_training():
    true, fold = np.arange(60) % 2, np.arange(60) // 10
    predicted = np.where(np.arange(60) % 10 < np.repeat([5, 6, 8, 7, 6, 7], 10), true, 1 - true)
    run = run_of(true, predicted, fold, owners=[1] * 6)
    values = run.column("accuracy")
    expected = stats.t.interval(0.95, 5, values.mean(), values.std(ddof=1) * (1 / 6 + 1 / 5) ** 0.5)
    assert run.interval("accuracy") == pytest.approx(expected)
    run = run_of(true, predicted, fold, owners=[1, 1, 2, 2, 3, 3])
    expected = stats.ttest_1samp(values.reshape(3, 2).mean(1), 0).confidence_interval()
    assert run.interval("accuracy") == pytest.approx(tuple(expected))
    assert run_of(true, true, fold).interval("accuracy") == [0.95, 1]


@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("key", ["r2", "mae"])
def test_a_regressions_interval_is_close_to_the_bootstraps(key, targets):
    true, predicted = regression(400, 0.6, targets)
    picks = np.random.default_rng(1).integers(400, size=(400, 2000))
    errors = (predicted - true)[picks]
    scores = np.abs(errors) if key == "mae" else 1 - errors**2 / true[picks].var(0)
    spread = scores.mean(0).reshape(2000, -1).mean(1).std()
    low, high = run_of(true, predicted, np.zeros(400, int)).interval(key)
    # A deviation from 2,000 draws is good to 1.6%.
    assert (high - low) / 2 == pytest.approx(1.96 * spread, rel=0.06)


@pytest.mark.parametrize("owners", [[1] * 6, [1, 2, 3, 4, 5, 5]])
def test_one_winner_and_one_interval_where_pooling_would_name_another(owners, tmp_path, report):
    fold = np.repeat(range(6), [4, 4, 4, 4, 4, 100])
    true = np.arange(120) % 2
    runs = [
        run_of(true, np.where(is_hit, true, 1 - true), fold, name, owners)
        for name, is_hit in [("pooled", fold > 2), ("folds", fold < 5)]
    ]
    assert [run.name for run in rank_runs(runs)] == ["folds", "pooled"]
    write_comparison(tmp_path / "all.html", runs)
    text = Page(tmp_path / "all.html").text
    assert "folds has the highest accuracy" in text and "−33.3 points" in text
    low, high = runs[1].interval("accuracy")
    assert f"83.3% {low:.1%} to {high:.1%}" in text
    assert runs[1].headline == f"0.833 accuracy (95% interval {low:.3f} to {high:.3f})"
    shown = re.findall(r"[\d.]+% to [\d.]+%", report(runs[1]).text)
    assert set(shown) == {f"{low:.1%} to {high:.1%}"}


@pytest.mark.parametrize(
    ("noise", "targets", "verdict"), [(0.3, (), "Better than"), (2.0, (2,), "Worse than")]
)
def test_a_regressions_report(noise, targets, verdict, report):
    true, predicted = regression(90, noise, targets)
    text = report(run_of(true, predicted, np.zeros(90, int))).text
    assert f"{verdict} a constant" in text and f"R² is {r2_score(true, predicted):.3f}" in text
    assert f"mean absolute error {mean_absolute_error(true, predicted):.4g}" in text
    assert text.count("Predicted against true") == np.prod(targets)
    assert not re.search("could not be drawn|accuracy|class", text)


def test_the_paired_r2_is_that_of_the_folds_whatever_variance_they_go_by():
    ages, runs = np.repeat([20.0, 31, 45, 52, 60, 77], 4), []
    for miss in (3, 8):
        run = run_of(ages, ages + miss, np.arange(24) // 4)
        folds = [fold | {"r2": 1 - miss**2 / ages.var()} for fold in run.folds]
        runs.append(dataclasses.replace(run, folds=folds))
    (gap,) = pair_runs(runs)[0].differences
    assert gap.estimate.value == pytest.approx((9 - 64) / ages.var())


def test_regressions_are_compared_by_r2(tmp_path):
    fold = np.repeat(range(3), [20, 30, 40])
    runs = [run_of(*regression(90, noise, (2,)), fold, str(noise)) for noise in (0.8, 0.3)]
    write_comparison(tmp_path / "all.html", runs)
    text = Page(tmp_path / "all.html").text
    assert "0.3 has the highest R²" in text and "could not be drawn" not in text
    assert f"−{runs[1].mean('r2') - runs[0].mean('r2'):.3f}" in text


@pytest.mark.parametrize("n_subjects", [1, 2])
def test_the_gain_over_the_start(n_subjects, report):
    run = run_with(np.arange(40) % 20 < 16, n_subjects=n_subjects)
    folds = [fold | {"start_accuracy": 0.7} for fold in run.folds]
    text = report(dataclasses.replace(run, folds=folds)).text
    assert "from 70.0% to 80.0% (+10.0 points)" in text


def test_subjects_are_paired_whatever_the_order_of_the_trials():
    hits = np.random.default_rng(0).random((3, 8, 30)) < np.array([0.6, 0.8, 0.7])[:, None, None]
    runs = [
        run_with(each.ravel(), name, n_subjects=8) for each, name in zip(hits, "abc", strict=True)
    ]
    columns = ("y_true", "y_pred", "test_index", "subjects")
    runs[0] = dataclasses.replace(runs[0], **{k: getattr(runs[0], k)[::-1] for k in columns})
    (pairing,), scores = pair_runs(runs), hits.mean(-1)
    assert (pairing.best, pairing.unit) == ("b", "subject")
    worst, expected = pairing.differences[-1], stats.ttest_rel(scores[0], scores[1])
    np.testing.assert_allclose(worst.estimate[1:], expected.confidence_interval())
    assert worst.p_value == pytest.approx(3 * expected.pvalue)  # the least of three, under Holm


def test_one_subjects_trials_get_mcnemars_test():
    (pairing,) = pair_runs([run_with([1] * 9 + [0] * 11), run_with([0] * 8 + [1] * 2 + [0] * 10)])
    (gap,) = pairing.differences
    assert (pairing.unit, gap.wins, gap.ties, gap.losses) == ("trial", 1, 11, 8)
    assert gap.p_value == pytest.approx(2 * (1 + 9) / 2**9)


def test_a_comparison_pairs_only_runs_on_the_same_trials(tmp_path):
    runs = [run_with(np.arange(60) < count, ODD[0], n_subjects=2) for count in (30, 55)]
    reports = [tmp_path / "a b#" / "report.html", tmp_path / "1" / "report.html"]
    write_comparison(tmp_path / "all.html", runs, reports)
    page = Page(tmp_path / "all.html")
    assert f"{ODD[0]} #1 has the highest accuracy" in page.text
    assert "−41.7 points" in page.text and "script" not in page.tags
    assert "./a%20b%23/report.html" in page.links

    write_comparison(tmp_path / "all.html", [runs[0], run_with([1, 0] * 20)])
    text = Page(tmp_path / "all.html").text
    assert "not all scored on the same trials" in text and "Paired differences" not in text
