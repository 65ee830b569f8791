"""Training a user's own network, and what becomes of its weights."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open

import torchstar
from tests.fixtures.own_network import Steering
from tests.helpers import FIXTURES, link_arrays, small_street
from torchstar.networks.checkpoint import read_checkpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
LINKS = torchstar.links_from_arrays(**link_arrays())
# The validation's full solve is only its start.
SHORT = {"steps": 4, "batch_size": 4, "validation_batches": 1, "max_iterations": 0, "samples": 4}
KNOWN = SHORT | {"instantaneous": True}
OWN = "own_network.py:Steering"


class Free(torch.nn.Module):
    """Its parameter is the surface."""

    def __init__(self, elements=6):
        super().__init__()
        rng = torch.Generator().manual_seed(0)
        self.raw = torch.nn.Parameter(torch.randn(2, elements, dtype=torch.cfloat, generator=rng))

    def forward(self, problem):
        return problem.project(self.raw)


def watts(channels, system):
    return 1e-15 * channels.abs().square().sum(-2).amin(-1)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"protocol": "ts"}),
        ({}, {"protocol": "ms"}),
        ({}, {"states": FIXTURES / "states/diode.csv"}),
        ({}, {"utility": watts}),
        ({"pilot_dbm": 20}, {}),
    ],
    ids=["ts", "ms", "table", "tiny own utility", "pilots"],
)
def test_a_free_surface_learns_most_of_what_a_short_solve_gains(keys, options):
    source = small_street(**keys)
    recipe = SHORT | {"steps": 25, "learning_rate": 0.4}
    network = torchstar.train(source, network=Free(source.elements), **options, **recipe)
    ways = [{"method": Free(source.elements)}, {"method": network}, {"max_iterations": 25}]
    results = [torchstar.solve(source, samples=100, starts=1, **options, **way) for way in ways]
    before, after, solved = (each.rate if each.value is None else each.value for each in results)
    assert after - before > 0.5 * (solved - before) > 0


class Tuned(torchstar.Utility):
    """User 1 counts five times as much as user 0 at first, and a tenth as much once it is tuned."""

    def __init__(self):
        super().__init__()
        self.tuning = torch.nn.Parameter(torch.zeros(()))

    def forward(self, channels, system):
        gains = channels.abs().square().sum(-2)
        return gains[..., 0] * (-((self.tuning - 2) ** 2)).exp() + 0.1 * gains[..., 1]


@pytest.mark.parametrize("instantaneous", [False, True])
def test_a_network_learns_for_a_utilitys_fitted_parameters(instantaneous):
    recipe = SHORT | {"steps": 12, "learning_rate": 0.5, "instantaneous": instantaneous}
    network = torchstar.train(LINKS, network=Free(), utility=Tuned(), **recipe)
    transmission, reflection = network.raw.abs().square().sum(-1)
    assert transmission > 5 * reflection


def test_on_a_table_the_gradient_points_only_towards_other_states():
    def method(problem):
        raw = (0.3 * problem.random() + 0.1j).requires_grad_()
        surfaces = problem.project(raw)
        (surfaces.real + surfaces.imag).sum().backward()
        assert (raw.grad.real[:, 0] > 0).all()
        assert raw.grad.imag.abs().max() < 1e-5
        assert raw.grad[:, 1].abs().max() < 1e-5
        return surfaces

    torchstar.solve(LINKS, states=[[0.7, 0.7], [-0.7, 0.7]], method=method)


@pytest.mark.parametrize("instantaneous", [False, True])
def test_held_out_snapshots_change_neither_the_weights_nor_the_validation(instantaneous, tmp_path):
    arrays, runs = link_arrays(), []
    changed = arrays | {
        "user_link": arrays["user_link"] * np.repeat([1, 3j], [30, 10])[:, None, None]
    }
    for name, each in (("same", arrays), ("changed", changed)):
        links, out = torchstar.links_from_arrays(**each), tmp_path / name
        torchstar.train(links, network=Free(), instantaneous=instantaneous, out=out, **SHORT)
        runs.append(read_checkpoint(out / "warmstart.safetensors"))
    assert torch.equal(runs[0].weights["raw"], runs[1].weights["raw"])
    assert not torch.equal(runs[0].weights["raw"], Free().raw)
    assert runs[0].about["validation_rate"] == runs[1].about["validation_rate"]


def test_scoring_the_snapshots_that_it_was_trained_on_gets_a_warning():
    network = torchstar.train(LINKS, network=Free(), **KNOWN)
    with pytest.warns(UserWarning, match="trained on 27 of the 40 scored snapshots"):
        whole = torchstar.solve(LINKS, method=network, instantaneous=True)
    held = torchstar.solve(LINKS, method=network, instantaneous=True, holdout=0.25)
    torch.testing.assert_close(held.snapshot_rates, whole.snapshot_rates[30:])


def test_every_drop_is_new_and_none_is_scored():
    seen = {True: [], False: []}

    class Spy(Free):
        def forward(self, problem):
            assert problem.links(3).bs_link.shape == (problem.source.batch_shape[0], 3, 2, 20)
            seen[self.training] += problem.source.los.user_mean[:, 0, 0].angle().tolist()
            return super().forward(problem)

    network = torchstar.train("half_circles", network=Spy(20), **SHORT)
    trained, seen[False] = torch.tensor(seen[True]), []
    torchstar.solve("half_circles", method=network, drops=8, samples=2)
    assert len(trained) == 16
    assert torch.pdist(torch.cat([trained, torch.tensor(seen[False])])[:, None]).min() > 1e-5


def test_patterns_learn_through_the_pilots_at_their_own_rate():
    class FromPilots(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.pattern, self.surface = Free(), Free()

        def parameter_groups(self, rate):
            return [{"params": self.pattern.raw, "lr": 15 * rate}, {"params": self.surface.raw}]

        def forward(self, problem):
            with pytest.raises(torchstar.InputError, match="withheld"):
                problem.objective(problem.random())
            pilots = problem.received_pilots(self.pattern(problem)[:1])
            return problem.project(self.surface.raw + pilots[:, :, 0, :1].sgn())

    links = torchstar.links_from_arrays(**link_arrays(), pilot_dbm=20)
    network = torchstar.train(links, network=FromPilots(), **KNOWN | {"steps": 1})
    # Adam's first step has the length of the learning rate.
    for part, length in ((network.pattern, 15 * 2e-3), (network.surface, 2e-3)):
        moves = torch.view_as_real(part.raw - Free().raw).abs()
        assert moves.max().item() == pytest.approx(length, rel=1e-2)


def test_a_stopped_run_resumes_to_the_same_weights(tmp_path):
    given = Steering()
    whole = torchstar.train(LINKS, network=given, **KNOWN)
    for callback in (lambda stage, done, total: done == 2, None):
        resumed = torchstar.train(LINKS, network=given, out=tmp_path, callback=callback, **KNOWN)
        assert (tmp_path / "warmstart.safetensors").exists() == (callback is None)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    assert not torch.equal(given.offset, whole.offset)
    for changed, message in (({"protocol": "ms"}, "protocol was"), ({"network": Free()}, "Free")):
        with pytest.raises(torchstar.InputError, match=f"different run.*{message}"):
            torchstar.train(LINKS, **KNOWN | {"network": given, "out": tmp_path} | changed)


class Favouring(torchstar.Utility):
    def __init__(self, user):
        super().__init__()
        self.user = user

    def forward(self, channels, system):
        return channels[..., self.user].abs().square().sum(-1)


class Scaled(Steering):
    def __init__(self, scale=1.0, offset=Free):
        super().__init__()
        self.scale, self.free = scale, offset()

    def forward(self, problem):
        return problem.project(self.scale * self.free(problem) + super().forward(problem))


def test_other_settings_of_a_class_are_another_run_and_other_first_weights_are_not(tmp_path):
    def run(network, user=0):
        return torchstar.train(LINKS, network=network, utility=Favouring(user), **keys)

    keys = KNOWN | {"steps": 1, "out": tmp_path}
    first = run(Scaled())
    torch.testing.assert_close(run(Scaled()).state_dict(), first.state_dict())
    for network in (Scaled(2.0), Scaled(offset=type("Free", (Rounded,), {}))):
        with pytest.raises(torchstar.InputError, match="the network has other code or settings"):
            run(network)
    with pytest.raises(torchstar.InputError, match="the utility has other code or settings"):
        run(Scaled(), user=1)


def test_a_trained_network_is_trained_further_in_training_mode():
    network = Steering()
    for steps in (4, 8):
        network = torchstar.train(LINKS, network=network, **KNOWN)
        assert network.layers[1].num_batches_tracked == steps


def test_a_network_may_keep_a_computed_tensor_and_go_unclipped():
    class Keeping(Free):
        gradient_norm = None

        def forward(self, problem):
            self.kept = [super().forward(problem)]
            return self.kept[0]

    assert not torch.equal(torchstar.train(LINKS, network=Keeping(), **KNOWN).raw, Free().raw)


def test_a_network_that_validation_cannot_run_is_refused_before_the_first_step():
    class Single(Free):
        def forward(self, problem):
            return problem.project(self.raw @ torch.eye(6, dtype=torch.complex64))

    def callback(*_):
        pytest.fail("a step was taken")

    with pytest.raises(torchstar.InputError, match="Single raised RuntimeError"):
        torchstar.train(LINKS, network=Single(), callback=callback, **KNOWN)


def test_the_keys_of_a_source_are_set_as_in_solve(tmp_path):
    arrays = link_arrays()
    np.savez(tmp_path / "other.npz", H=arrays.pop("bs_link").transpose(2, 1, 0), **arrays)
    keys = {"bs_link": "H", "bs_link_axes": "NMS", "side": "trt"}
    renamed = torchstar.train(tmp_path / "other.npz", network=Free(), **keys, **KNOWN)
    torch.testing.assert_close(renamed.raw, torchstar.train(LINKS, network=Free(), **KNOWN).raw)

    class ForThree(Free):
        def forward(self, problem):
            assert problem.system.side.tolist() == [0, 0, 1]
            return super().forward(problem)

    with pytest.warns(UserWarning, match="rank to 2, below the 3 users"):
        torchstar.train("half_circles", network=ForThree(20), **{"users.0.count": 2}, **KNOWN)


@pytest.fixture
def files(cli):
    shutil.copy(FIXTURES / "own_network.py", ".")
    shutil.copy(FIXTURES / "checkpoint_v3.safetensors", "mine.safetensors")
    np.savez("links.npz", **link_arrays(8, seed=1))


def test_the_command_trains_a_named_class(cli, files):
    keys = " ".join(f"--set {key}={value}" for key, value in KNOWN.items())
    trained = cli(f"train links.npz --network {OWN} --utility sum_rate --json", keys).json
    with safe_open(trained["checkpoint"], "pt") as file:
        assert file.metadata()["format_version"] == "3"
    about = read_checkpoint(trained["checkpoint"]).about
    assert (about["network"]["class"], about["recipe"]["utility"]) == ("Steering", "sum_rate")

    options = {"instantaneous": True, "method": OWN}
    torchstar.solve("links.npz", checkpoint=trained["checkpoint"], **options, holdout=0.25)
    with pytest.warns(UserWarning, match="no checkpoint gives Steering its weights"):
        torchstar.solve("links.npz", **options)
    code = Path("own_network.py")
    code.write_text(code.read_text().replace(".sgn()", ".sgn().conj()"))
    with pytest.warns(UserWarning, match="the text of Steering differs"):
        torchstar.solve("links.npz", checkpoint=trained["checkpoint"], **options, holdout=0.25)


def test_a_checkpoint_of_format_3_is_a_method_or_a_start(cli, files):
    common = "links.npz --instantaneous --checkpoint mine.safetensors"
    rate = cli("solve --json", common, "--method", OWN).json["rate"]
    assert rate == pytest.approx(1.807039, rel=1e-5)
    start = f"--start {OWN} --starts 1 --max-iterations"
    assert cli("solve --json", common, start, 0).json["rate"] == pytest.approx(rate)
    assert cli("solve --json", common, start, 5).json["rate"] > rate
    assert cli("sweep", common, f"--vary method={OWN},random").code == 0
    with open("sweep.csv", encoding="utf-8-sig") as file:
        own, random = csv.DictReader(file)
    assert (float(own["rate"]), random["error"]) == (pytest.approx(rate, rel=1e-4), "")


@pytest.mark.filterwarnings("always:checkpoint")
def test_a_checkpoint_that_nothing_takes_is_never_ignored(cli, files):
    common = "links.npz --checkpoint mine.safetensors"
    for method in ("", "--method pgam"):
        cli("solve", common, method).refused("FILE.py:Steering")
    cli("solve links.npz --checkpoint shipped --method", OWN).refused("does not use")
    for command in ("compare --methods random", "sweep --vary method=random"):
        assert "none of these methods uses" in cli(command, common).err
    other = type("Steering", (Free,), {})()
    with pytest.raises(torchstar.InputError, match="weights do not fit Steering"):
        torchstar.solve("links.npz", method=other, checkpoint="mine.safetensors")


class Spoilt(Free):
    """It goes wrong in its fourth step."""

    def __init__(self, fault):
        super().__init__()
        self.fault, self.steps = fault, 0

    def forward(self, problem):
        self.steps += self.training
        surfaces = super().forward(problem)
        return FAULTS[self.fault](surfaces) if self.steps > 3 else surfaces


FAULTS = {
    "infeasible surface": lambda surfaces: 1.1 * surfaces,
    "gave NaN": lambda surfaces: surfaces * torch.nan,
    "gradient is NaN": lambda surfaces: surfaces + (0 * surfaces.real).sqrt(),
    "no gradient": lambda surfaces: surfaces.detach(),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_the_run_and_keeps_the_last_checkpoint(fault, tmp_path):
    with pytest.raises(torchstar.InputError, match=f"{fault}.*after step 3.*keeps step 2"):
        torchstar.train(LINKS, network=Spoilt(fault), out=tmp_path, save_every=2, **KNOWN)
    kept = read_checkpoint(tmp_path / "resume.safetensors")
    assert kept.about["steps_done"] == 2
    assert kept.weights["raw"].isfinite().all()


class Rounded(Free):
    def forward(self, problem):
        return problem.project(torch.view_as_complex(torch.view_as_real(self.raw).sign()))


class InPlace(Free):
    def forward(self, problem):
        sizes = torch.nn.functional.dropout(self.raw.real.relu(), 0.1, self.training, inplace=True)
        return problem.project(self.raw + sizes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": lambda channels, _: channels.real.sum((-2, -1)).log()}, "loss is NaN"),
        ({"network": Rounded()}, "no gradient"),
        ({"network": Free().requires_grad_(False)}, "no gradient"),
        ({"network": InPlace()}, "change no tensor in place"),
        ({"network": Free}, "is a class"),
        ({"network": watts}, "torch.nn.Module"),
        ({"target_rate": 1}, "training: .*target_rate"),
        ({"width": 4}, "width: it is for"),
        ({"stepz": 4}, "did you mean 'steps'"),
        ({"network": None}, "not placed"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.train(LINKS, **{"network": Free()} | SHORT | options)


def test_a_batch_gives_each_scenario_its_own_system_in_an_own_objective():
    def of_system(channels, system):
        return system.power * (1 + system.side[0]) + 0 * channels.real.sum((-2, -1))

    def check(problem):
        values = problem.objective(torch.stack([problem.random()] * 2))
        torch.testing.assert_close(values, torch.tensor([[10.0, 1, 20, 10]] * 2).double())
        return problem.random()

    plain, turned = small_street(), small_street(users__0__position=[5, 7, 1.5])
    batch = torchstar.Statistics.stack([plain, small_street(power_dbm=30), turned, plain])
    assert torchstar.solve(batch, method=check, utility=of_system, samples=2).value[1] == 1


def test_train_takes_the_overrides_of_solve():
    overrides = {"surface.rows": 1, "surface.columns": 6}
    network = torchstar.train("street", network=Free(6), overrides=overrides, **SHORT)
    assert not network.raw.equal(Free(6).raw)
