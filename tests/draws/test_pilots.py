import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import problem_of, random_surface, small, small_street
from torchstar.draws.pilots import Estimator, Moments, PilotNoise, Sounding
from torchstar.problem.channels import moments_of
from torchstar.problem.design import Design

KEYS = {"pilot_dbm": 25, "pilot_symbols": 5, "impairments": {"kappa_bs": 0.3, "kappa_ue": 0.2}}


def outer(left, right):
    """E[x_k·y_kᴴ] [K, M, M] of [S, M, K]."""
    return torch.einsum("smk,snk->kmn", left, right.conj()) / len(left)


@pytest.fixture(scope="module")
def sounded():
    source = small_street(**KEYS)
    channels = torchstar.draw_channels(source, random_surface(12), 20_000)
    sounding, moments = Sounding.of(source), Moments.of(channels.split(7000))
    estimator = Estimator.of(moments, sounding)
    noise = PilotNoise.like(channels, torch.Generator().manual_seed(0))
    return channels, estimator.estimate(channels, sounding, noise), moments, estimator


def test_the_errors_covariance_is_the_closed_form(sounded):
    channels, estimates, moments, estimator = sounded
    mean, covariance = moments.mean.numpy(), moments.covariance.numpy()
    whole = sum(c + np.outer(m, m.conj()) for m, c in zip(mean, covariance, strict=True))
    blur = (0.04 * whole + 0.09 * np.diag(whole.diagonal()) + np.eye(6) / 10**-0.5) / 5
    expected = covariance - covariance @ np.linalg.inv(covariance + blur) @ covariance
    np.testing.assert_allclose(estimator.error, expected, atol=1e-9 * np.abs(expected).max())
    seen = outer(channels - estimates, channels - estimates).numpy()
    assert (
        np.linalg.norm(seen - expected, axis=(1, 2)) < 0.04 * np.linalg.norm(expected, axis=(1, 2))
    ).all()
    share = np.trace(expected, axis1=1, axis2=2).real / np.trace(covariance, axis1=1, axis2=2).real
    assert 0.05 < share.min() < share.max() < 0.95


def test_the_error_is_orthogonal_to_the_estimate(sounded):
    channels, estimates, *_ = sounded
    error = channels - estimates
    cross, *own = (
        outer(*pair).norm(dim=(1, 2))
        for pair in ((error, estimates), (error, error), (estimates, estimates))
    )
    assert (cross < 0.03 * (own[0] * own[1]).sqrt()).all()


def test_the_papers_channel_has_exact_moments():
    source, surface = small(pilot_dbm=0), random_surface(12)
    exact = moments_of(problem_of(source), Design.given(surface[None]))
    drawn = Moments.of([torchstar.draw_channels(source, surface, 8000)])
    assert (exact.covariance - drawn.covariance).norm() < 0.06 * exact.covariance.norm()
