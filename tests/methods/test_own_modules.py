"""A user's module as PyTorch users write them: with modes, buffers, lazy and compiled layers."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchstar
from tests.helpers import channels_by_hand, link_arrays, random_surface, small_street

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
ARRAYS = link_arrays()
LINKS = torchstar.links_from_arrays(**ARRAYS)


def solve(utility, source=LINKS, **options):
    return torchstar.solve(source, utility=utility, **{"starts": 2, "max_iterations": 12} | options)


def gains(channels):
    return channels.abs().square().sum(-2)


class Allocator(torchstar.Utility):
    """A network shares the power among three users who do not interfere."""

    def __init__(self, *layers):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(*layers, nn.Linear(3, 3))
        self.register_buffer("weights", torch.tensor([1.0, 2.0, 3.0]))

    def forward(self, channels, system):
        logits = self.net(gains(channels).log().reshape(-1, 3)).view(gains(channels).shape)
        return (self.weights * (1 + logits.softmax(-1) * gains(channels)).log2()).sum(-1)


class Averaged(nn.Module):
    """Assigns its buffer anew, and keeps it out of the state dict."""

    def __init__(self):
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(3), persistent=False)

    def forward(self, features):
        if self.training:
            self.running_mean = 0.9 * self.running_mean + 0.1 * features.detach().mean(0)
        return features - self.running_mean


def channels_of(solution):
    return torch.from_numpy(channels_by_hand(ARRAYS, solution.coefficients))


@pytest.mark.parametrize(
    ("norm", "suffix"),
    [(nn.BatchNorm1d(3), ".mat"), (nn.LazyBatchNorm1d(), ".npz"), (Averaged(), ".npz")],
)
def test_the_score_is_in_evaluation_mode_with_the_trained_buffers(norm, suffix, tmp_path):
    utility, path = Allocator(norm, nn.Dropout(0.5)), tmp_path / f"result{suffix}"
    solution = solve(utility, out=path, max_iterations=40)
    trained, channels = solution.utility, channels_of(solution)
    assert utility.training
    assert not any(each.training for each in trained.modules())
    assert solution.value.item() == pytest.approx(trained(channels[30:], None).mean().item())
    features = gains(channels[:30]).log()
    assert features.mean(0).abs().min() > 0.5
    torch.testing.assert_close(trained.net[0].running_mean, features.mean(0), atol=0.2, rtol=0)
    assert "weights" not in solution.parameters
    assert torchstar.evaluate(LINKS, solution, holdout=0.25).value == solution.value
    for given in (utility, trained):
        again = torchstar.evaluate(LINKS, torchstar.load_result(path), utility=given, holdout=0.25)
        assert again.value == solution.value


def test_a_module_in_training_mode_is_evaluated_as_in_evaluation_mode():
    utility, surface = Allocator(nn.BatchNorm1d(3), nn.Dropout(0.5)), random_surface(6)
    channels = torch.from_numpy(channels_by_hand(ARRAYS, surface))
    expected = copy.deepcopy(utility).double().eval()(channels, None).mean().item()
    value = torchstar.evaluate(LINKS, surface, utility=utility).value
    assert value.item() == pytest.approx(expected)


def test_a_layer_in_evaluation_mode_keeps_its_buffers_and_others_train_without_parameters():
    utility = Allocator(nn.BatchNorm1d(3).eval(), nn.BatchNorm1d(3)).requires_grad_(False)
    frozen, free, _ = solve(utility).utility.net
    assert not frozen.running_mean.any()
    assert free.running_mean.all()


def test_batch_norm_on_known_channels():
    arrays = link_arrays(snapshots=2)
    source, utility = torchstar.links_from_arrays(**arrays), Allocator(nn.BatchNorm1d(3))
    solution = solve(utility, source, instantaneous=True, max_iterations=30)
    channels = torch.from_numpy(channels_by_hand(arrays, solution.coefficients))
    expected = [each(h, None).item() for each, h in zip(solution.utility, channels, strict=True)]
    np.testing.assert_allclose(solution.snapshot_values, expected)


def test_a_result_without_buffers_keeps_its_parameters():
    utility = Allocator(nn.BatchNorm1d(3))
    solution = solve(utility)
    for name in ("running_mean", "running_var", "num_batches_tracked"):
        del solution.parameters[f"net.0.{name}"]
    with pytest.warns(UserWarning, match="lacks the buffers"):
        value = torchstar.evaluate(LINKS, solution, utility=utility, holdout=0.25).value
    solution.utility.net[0].reset_running_stats()
    expected = solution.utility(channels_of(solution)[30:], None).mean()
    assert value.item() == pytest.approx(expected.item())


def test_layers_that_evaluation_mode_cannot_reach():
    dropping, norming = (Allocator(each).double() for each in (nn.Dropout(), nn.BatchNorm1d(3)))
    with pytest.warns(UserWarning, match="runs dropout in training mode"):
        torchstar.evaluate(LINKS, random_surface(6), utility=dropping.forward)
    for utility in (norming.forward, Allocator(nn.BatchNorm1d(3, track_running_stats=False))):
        with pytest.raises(torchstar.InputError, match="statistics of the scored draws"):
            torchstar.evaluate(LINKS, random_surface(6), utility=utility)


def test_parameters_that_would_not_be_trained_are_named():
    class Hidden(Allocator):
        def __init__(self):
            super().__init__()
            self.scale, self.spare = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(2))
            self.scaled = lambda values: self.scale * values
            self.layers = [nn.Linear(3, 1).double()]

        def forward(self, channels, system):
            return self.scaled(super().forward(channels, system)) + self.layers[0].bias

    with pytest.warns(UserWarning, match="not be trained") as caught:
        solve(Hidden(), max_iterations=1)
    unused, foreign = (str(each.message) for each in caught if "trained" in str(each.message))
    assert "does not depend on scale, spare, which" in unused
    assert "self.layers[0].bias" in foreign
    assert "self.scale" in foreign
    model = Allocator().double()
    with pytest.warns(UserWarning, match=r"not be trained: model\.net\.0\.weight"):
        solve(lambda channels, system: model(channels, system), max_iterations=1)
    assert model.net[0].weight.grad is None


@pytest.mark.filterwarnings("error::UserWarning", "ignore::torchstar.ConvergenceWarning")
def test_a_gradient_that_is_zero_at_first_is_no_fault():
    utility = Allocator(nn.Linear(3, 3))
    nn.init.zeros_(utility.net[1].weight)
    assert (solve(utility).utility.net[0].weight != utility.net[0].weight).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_module_keeps_its_overall_and_its_names():
    class Least(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.shares = nn.Parameter(torch.zeros(3))

        def forward(self, channels, system):
            return self.shares.softmax(-1) * gains(channels)

        def overall(self, means):
            return means.amin(-1)

    plain, compiled = solve(Least()), solve(torch.compile(Least(), backend="eager"))
    assert compiled.value == plain.value
    assert compiled.settings["utility"] == plain.settings["utility"]
    assert torch.equal(compiled.parameters["shares"], plain.parameters["shares"])


def test_a_lazy_layer_is_trained_and_stays_lazy_in_the_passed_module():
    utility = Allocator(nn.LazyLinear(3))
    solution, start = solve(utility), solve(utility, max_iterations=0)
    assert solution.value > start.value
    assert (solution.utility.net[0].weight != start.utility.net[0].weight).all()
    expected = solution.utility(channels_of(solution)[30:], None).mean()
    assert solution.value.item() == pytest.approx(expected.item())
    assert utility.net[0].has_uninitialized_params()
    utility.spare = nn.LazyLinear(1)
    with pytest.raises(torchstar.InputError, match=r"never calls the lazy layer of spare\.weight"):
        solve(utility)


class Scaled(torchstar.Utility):
    def __init__(self, function):
        super().__init__()
        self.function, self.level = function, nn.Parameter(torch.zeros(()))

    def forward(self, channels, system):
        return self.level.cos() * self.function(channels, system)


class Ratio(torchstar.Utility):
    def forward(self, channels, system):
        return gains(channels)

    def overall(self, means):
        return (means / means.sum())[..., 0]


@pytest.mark.parametrize(
    "utility",
    [
        lambda h, system: h[:, :, 0].abs().square().sum(-1),
        lambda h, system: system.estimate(h)[:, :, 0].abs().sum(-1) * torch.rand(h.shape[:-2]),
        lambda h, system: gains(h / h.norm())[..., 0],
        lambda h, system: gains(h)[..., 0] / len(h),
        Scaled(lambda h, system: h[:, 0].abs().square().sum(-1)),
        Ratio(),
    ],
)
def test_a_value_that_depends_on_the_batch_is_refused(utility):
    with pytest.raises(torchstar.InputError, match="than for each alone"):
        solve(utility)
    with pytest.raises(torchstar.InputError, match="than for each alone"):
        torchstar.evaluate(small_street(pilot_dbm=20), random_surface(12), utility=utility)


def test_rounding_is_not_taken_for_a_dependence_on_the_batch():
    def singular(channels, system):
        """M = 4 and K = 3, so this inverse is mostly rounding."""
        return torch.linalg.inv(channels @ channels.mH + 1e-6 * torch.eye(4)).abs().sum((-2, -1))

    assert (
        torchstar.evaluate(LINKS.to(torch.float32), random_surface(6), utility=singular).value > 0
    )
