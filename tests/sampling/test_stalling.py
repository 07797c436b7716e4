import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from standtable.sampling.gate import diagnose, explain_failure, failing, has_stalled
from standtable.study.model_keys import Mcmc

MCMC = Mcmc(draws=100)


def stop_and_verdict(draws):
    """The length at which (chain, draw) would be given up, and whether it would ever pass."""
    stop = None
    for length in MCMC.lengths:
        entries = [("a", draws[:, :length])]
        diagnostics = diagnose(entries)
        if failing(diagnostics, MCMC).empty:
            return stop, True
        stop = stop or (length if has_stalled(entries, diagnostics, MCMC) else None)
    return stop, False


def noise(seed):
    return np.random.default_rng(seed).standard_normal((3, MCMC.lengths[-1]))


def test_chains_that_stay_apart_or_never_move_are_given_up_early():
    assert stop_and_verdict(noise(1) + np.c_[[0, 9, 18]]) == (800, False)
    assert stop_and_verdict(noise(1) + np.c_[[0, 0, 9]]) == (1600, False)
    assert stop_and_verdict(0 * noise(1) + np.c_[[0, 1, 2]])[0] <= 800


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["creeps", "switches", "arrives late"])
def test_chains_that_would_only_just_pass_are_not_given_up(fault):
    verdicts = []
    for seed in range(12):
        draws, random = noise(seed), np.random.default_rng(100 + seed)
        if fault == "creeps":
            draws = lfilter([1], [1, -0.985], draws + np.eye(1, draws.shape[1]) * 9 * draws)
        elif fault == "switches":
            draws += 9 * (np.cumsum(random.random(draws.shape) < 1 / 250, axis=1) % 2)
        else:
            draws[0, : 150 * (seed + 1)] += 9
        verdicts.append(stop_and_verdict(draws))
    stops = [stop for stop, passes in verdicts if passes]
    assert len(stops) >= 3
    assert not any(stops)


def test_a_stalled_fit_says_what_to_try():
    row = {"parameter": "phi[1]", "gelman_rubin": 3.0, "r_hat": 2.0, "ess_bulk": 4.0}
    words = explain_failure("m", pd.DataFrame([row]), MCMC, 800, True, "Use fewer classes.")
    assert "does not grow" in words
    assert "Use fewer classes." in words


@pytest.mark.parametrize(
    ("keys", "lengths"),
    [
        ({"max_draws": 500}, [500]),
        ({"max_draws": 2500}, [1000, 2000, 2500]),
        ({"max_draws": 3}, [8]),
        ({"max_draws": 900, "sampler": "metropolis"}, [900]),
    ],
)
def test_max_draws_limits_the_first_round_too(keys, lengths):
    assert Mcmc(**keys).lengths == lengths
