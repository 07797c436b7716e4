import numpy as np
import pytest

from standtable.model.coordinates import split
from standtable.sampling import fast
from standtable.simulation.calibration import VARIANTS, calibration_ranks, uniformity

WARMUP = 60


def chance_if_right(variant, replicates=60):
    """The smallest p-value, times their number."""
    tests = uniformity(calibration_ranks(variant, replicates, warmup=WARMUP, thin=3))
    return tests.to_numpy().min() * tests.size


@pytest.mark.parametrize("variant", ["paper", "overdispersed"])
def test_the_truth_ranks_uniformly_among_the_draws(variant):
    assert chance_if_right(VARIANTS[variant]) > 0.01


def test_calibration_fails_without_the_jacobian_of_phi(monkeypatch):
    right, right_step = fast.trajectory, fast.FastSampler.step

    def without_jacobian(parts, decoupling, dispersion, start, *rest):
        def log_jacobian(position):
            logit = split(parts, position).decay_logit
            return -np.sum(np.logaddexp(0, logit) + np.logaddexp(0, -logit))

        end, gradient, rise = right(parts, decoupling, dispersion, start, *rest)
        return end, gradient, rise + log_jacobian(end) - log_jacobian(start)

    def step(sampler, state, iteration, random):
        # Only after warm-up: the gradient still has the term, so tuning would shrink the step away.
        monkeypatch.setattr(fast, "trajectory", without_jacobian if iteration >= WARMUP else right)
        return right_step(sampler, state, iteration, random)

    monkeypatch.setattr(fast.FastSampler, "step", step)
    assert chance_if_right(VARIANTS["paper"]) < 0.01
