"""A verdict claims no more than its sample shows, and denies nothing that it shows."""

import numpy as np
import pytest
from scipy import stats

from scripnet.lab import simulate, sweep
from scripnet.lab.measures.baseline import judge, sentence, student
from scripnet.lab.sweeps.table import PREFIXES, means

pytestmark = pytest.mark.filterwarnings("ignore:this protocol is no equilibrium")


def said(bought, served, gain=None):
    return sentence([("app", judge(bought, served, gain))]).removeprefix("With tokens, app peers ")


def samples(count):
    draw = np.random.default_rng(1)
    for _ in range(count):
        size, spread = draw.choice([2, 3, 5, 40]), draw.choice([0.3, 3])
        yield np.round(draw.normal(draw.normal(0, 5, (2, 1)), spread, (2, size)))


def holds_zero(values):
    low, high = student(values).interval
    return low <= 0 <= high


@pytest.mark.parametrize("ratio", [None, 2])
def test_no_difference_is_said_only_when_nothing_changed_beyond_noise(ratio):
    seen = set()
    for bought, served in samples(400):
        gain = ratio and ratio * bought - served
        figures = [bought, served] if gain is None else [bought, served, gain]
        quiet = all(map(holds_zero, figures))
        words = said(bought, served, gain)
        assert ("no difference" in words) == (quiet and len(bought) >= 5)
        assert ("cannot be judged" in words) == (quiet and len(bought) < 5)
        seen.add(quiet)
    assert seen == {True, False}


@pytest.mark.parametrize(
    ("bought", "served", "gain", "words"),
    [
        ([-2, 0, 1], [-9, -10, -11], None, "did less work, with no clear change in what they got."),
        ([-2, 0, 1], [9, 10, 11], None, "did more work, with no clear change in what they got."),
        ([-4, -5, -6], [-9, -10, -11], [1, 0, -1], "did less work and got less, with no clear"),
        ([-9], [0], [-45], "cannot be judged from one peer."),
        ([-9, -10, -11], [0, 0, 0], None, "lost."),
        ([-9, -10, -11], [-6, -12, -9], None, "lost if a service is worth more than 1."),
        ([-40, -40], [0, 0], None, "lost."),
        ([-1, -1], [0, 0], None, "cannot be judged from only 2 peers."),
        ([0, 0], [-1, -1], [1, 1], "cannot be judged from only 2 peers."),
    ],
)
def test_the_words_say_what_is_known(bought, served, gain, words):
    assert said(bought, served, gain).startswith(words)


@pytest.mark.parametrize("size", [2, 3, 30, 1000])
def test_observations_that_agree_are_as_noisy_as_if_one_differed(size):
    low, high = student([4] * size).interval
    differing = stats.t.interval(0.95, size - 1, 4, stats.sem([4] * (size - 1) + [5]))
    assert (low, high) == pytest.approx(differing)


def test_the_gain_is_within_noise_between_the_ends_of_the_break_even_interval():
    checked = 0
    for bought, served in samples(600):
        ends = judge(bought, served, None).break_even_interval
        if ends and ends[0] > 1 and np.ptp(served.mean() / bought.mean() * bought - served) > 2:
            for end, inward in zip(ends, (1e-6, -1e-6), strict=True):
                inside, outside = (
                    stats.ttest_1samp((end + x) * bought - served, 0).pvalue
                    for x in (inward, -inward)
                )
                assert outside < 0.05 < inside
            checked += 1
    assert checked > 20


def test_a_whole_network_has_no_ratio_at_which_it_gains():
    found = simulate(peers=10, rounds=60, supply=1, threshold=1, baseline=True).baseline
    assert found["verdict"] == "With tokens, compliant peers lost."


def test_two_peers_never_give_an_interval_of_no_width():
    setting = {"peers": 20, "rounds": 15, "supply": 3, "threshold": 6, "mix": "free-rider=10%"}
    for seed in range(30):
        riders = simulate(seed=seed, baseline=True, **setting).baseline["groups"][0]
        for figure in ("extra_bought", "extra_served"):
            low, high = riders[figure]["interval"]
            assert high - low > 12


@pytest.mark.parametrize(
    ("peers", "seeds", "words"),
    [(1, 2, "only 2 seeds"), (100, 2, "lost"), (100, 1, "cannot be judged from one seed")],
)
def test_seeds_that_agree_are_judged_by_the_size_of_the_group(peers, seeds, words):
    row = {prefix + "app": None for prefix in PREFIXES} | {"baseline": 1, "of_baseline": 0.5}
    row |= {"extra_bought_app": -1, "extra_served_app": 0, "group_size_app": peers}
    assert words in means([row] * seeds)["verdict"]


def test_a_sweep_gives_its_trades_over_the_baselines(tmp_path):
    setting = {"peers": 10, "rounds": 30, "supply": 1, "threshold": 1, "baseline": True}
    swept = sweep("free-rider", "30%,100%", seeds=2, **setting)
    single = simulate(mix="free-rider=30%", seed=1, out=tmp_path, **setting)
    free = sum(group["baseline"]["bought"] for group in single.baseline["groups"])
    shares = [row["of_baseline"] for row in swept.rows]
    assert shares[0] == single.trades / free < 1 and shares[2:] == [None, None]
    assert [mean["of_baseline"] for mean in swept.means] == [np.mean(shares[:2]), None]
    assert f"{shares[0]:.1%} of the baseline" in single.report.read_text()
