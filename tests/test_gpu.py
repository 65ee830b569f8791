"""Every command and public function on CUDA: the real one if there is one, else a simulated one.

A new option, command or function gets a line in one of the tables. Keep it tiny, since every
operation passes through Python here.
"""

import contextlib
import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchstar
from benchmarks import gpu as benchmark
from examples.beam_network import MinimumRate, Unrolled
from examples.noma import Noma
from examples.surfaces import Coupled, Lossy, Resonant
from tests.helpers import FIXTURES, ROOT, band_arrays, link_arrays, random_surface, small_arrays
from tests.simulated_gpu import simulated_gpu
from tests.sources.test_function import placed, rician, wideband

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Runs this short earn many.
gpu = contextlib.nullcontext if torch.cuda.is_available() else simulated_gpu

TINY = {"surface.rows": 2, "surface.columns": 3, "base_station.antennas": 6}
SET = " ".join(f"--set {key}={value}" for key, value in TINY.items())
SHORT = {"max_iterations": 2, "starts": 2, "samples": 4, "tolerance": 1e3}
ACTIVE = {"amplifier_dbm": 0}
OWN = "own.py:RateSplitting"


def load(name, dtype=torch.float64, **overrides):
    sizes = {} if name.endswith(".npz") else TINY
    return torchstar.load(name, overrides=sizes | overrides, dtype=dtype, device="cuda")


def solve(name, keys=None, **options):
    return torchstar.solve(load(name, **keys or {}), **SHORT | options)


def surface(*batch):
    return random_surface(*batch, 6).cuda()


def on_gpu(arrays):
    return {k: torch.as_tensor(v).cuda() if np.ndim(v) else v for k, v in arrays.items()}


def gradient(function):
    point = surface().requires_grad_()
    function(point).abs().sum().backward()
    return point.grad


def saved_and_evaluated(name, keys=None, **options):
    torchstar.save_result(solve(name, keys, **options), "saved.mat")
    again = {"utility": options["utility"]} if "utility" in options else {}
    result = torchstar.load_result("saved.mat")
    return torchstar.evaluate(load(name, **keys or {}), result, samples=4, device="cuda", **again)


def own_method(problem):
    raw = (problem.random() * problem.links().user_link[:, 0, :2].sgn()).requires_grad_()
    problem.objective(problem.project(raw), 2).sum().backward()
    yield problem.project(raw)
    yield problem.project(raw + raw.grad).numpy(force=True)


def batch(name):
    return torchstar.Statistics.stack([load(name, power_dbm=level) for level in (20, 30)])


PILOTS, SINGLE = {"pilot_dbm": 20}, {"dtype": torch.float32}
# Each must return its tensors on the GPU.
CALLS = [
    lambda: solve("half_circles", drops=2),
    lambda: solve("half_circles", drops=2, instantaneous=True),
    lambda: solve("storefront", certify=True, out="result.csv", logdir="logs"),
    lambda: solve("storefront", SINGLE, optimizer="lbfgs", start="spectral", protocol="ts"),
    lambda: solve("storefront", optimizer="lbfgs", protocol="ms", phase_bits=2),
    lambda: solve("storefront", optimizer="ga", start="random", coupled=True),
    lambda: solve("storefront", optimizer="pgam_paper", protocol="conventional"),
    lambda: solve("storefront", objective="cascaded_corrected", protocol="ms_rounded"),
    lambda: solve("storefront", method="uniform_split"),
    lambda: solve("storefront", states="diode.csv"),
    lambda: solve("storefront", target_rate=0.1, start=surface().cpu()),
    lambda: solve("links.npz", method=own_method, protocol="ms"),
    lambda: solve("street", PILOTS, method=own_method),
    lambda: saved_and_evaluated("links.npz", instantaneous=True, protocol="ts"),
    lambda: solve("statistics.npz", objective="sampled", optimizer="lbfgs", precoder="zf"),
    lambda: solve("street", SINGLE, outage=1),
    lambda: solve("street", SINGLE | ACTIVE, protocol="ts", out="result.csv"),
    lambda: solve("links.npz", ACTIVE, instantaneous=True, utility="sum_rate", precoder="rzf"),
    lambda: solve("street", protocol="ts", precoder="mrt"),
    lambda: solve("links.npz", utility="sum_rate", starts=1, max_iterations=1),
    lambda: solve("street", precoder="mrt", states="diode.csv"),
    lambda: solve("street", precoder="rzf", target_rate=1e-3),
    lambda: solve("street", instantaneous=True, utility="sum_rate", precoder="rzf"),
    lambda: solve("street", instantaneous=True, utility=OWN),
    lambda: solve("street", instantaneous=True, utility=Noma(), max_iterations=4),
    lambda: solve("street", utility=Noma(), max_iterations=4, phase_bits=1),
    lambda: solve("band.npz", precoder="rzf", protocol="ms", phase_bits=1),
    lambda: solve("links.npz", instantaneous=True, target_rate=1),
    lambda: saved_and_evaluated("street", group_size=3, reciprocal=True),
    lambda: solve("links.npz", group_size="all", protocol="reflect", instantaneous=True),
    lambda: solve("street", surface_model=Coupled, utility="sum_rate", method="random"),
    lambda: saved_and_evaluated(
        "band.npz", {"frequencies_ghz": [2.3, 2.4]}, surface_model=Resonant
    ),
    lambda: solve("links.npz", surface_model=Lossy, instantaneous=True),
    lambda: solve("street", {"users.0.antennas": 2, "users.1.served": False}, protocol="ts"),
    lambda: solve("links.npz", {"owner": [0, 0, 1], "side": "tr"}, instantaneous=True),
    lambda: solve("street", PILOTS | {"users.1.served": False}, instantaneous=True),
    lambda: torchstar.solve(batch("storefront"), **SHORT),
    lambda: torchstar.solve(batch("street"), **SHORT, precoder="zf"),
    lambda: torchstar.solve(
        "street", checkpoint="street", max_iterations=0, samples=2, device="cuda"
    ),
    lambda: torchstar.solve(
        torchstar.load("three_users", overrides=PILOTS, device="cuda"),
        method="pilot_network",
        samples=2,
    ),
    lambda: solve("street", {"surface.rows": 32, "surface.columns": 32}, precoder="rzf"),
    lambda: saved_and_evaluated("street", PILOTS),
    lambda: saved_and_evaluated("street", utility=OWN),
    lambda: torchstar.evaluate(load("storefront"), surface(), objective="cascaded", samples=4),
    lambda: torchstar.draw(load("street"), 2),
    lambda: torchstar.draw(placed, 2, device="cuda"),
    lambda: torchstar.solve(placed, drops=2, device="cuda", **SHORT),
    lambda: torchstar.solve(wideband, overrides={"phase_concentration": 5}, device="cuda", **SHORT),
    lambda: torchstar.solve(rician, instantaneous=True, protocol="ts", device="cuda", **SHORT),
    lambda: gradient(lambda point: torchstar.draw_channels(load("street"), point, 2)),
    lambda: gradient(lambda point: torchstar.draw_channels(load("band.npz"), point, 2)),
    lambda: gradient(load("storefront").replace(priority=[1, 2, 1, 1, 1, 3]).gains),
    lambda: gradient(torchstar.DeterministicEquivalent(load("storefront").to("cpu")).to("cuda")),
    lambda: gradient(torchstar.CascadedEquivalent(load("statistics.npz"))),
    lambda: gradient(torchstar.SampledObjective(load("storefront"), 2, utility="sum_rate")),
    lambda: gradient(torchstar.DeliveredRate(load("links.npz").to("cpu"), 2).cuda()),
    lambda: gradient(lambda point: torchstar.optimal_precoder(point.mT, 1.0, weight=[1, 2]).rate),
    lambda: torchstar.optimal_precoder(surface(3).mT, 1.0, utility="sum_rate", kappa_bs=0.1),
    lambda: torchstar.links_from_arrays(**on_gpu(link_arrays(4))),
    lambda: torchstar.statistics_from_matrices(**on_gpu(small_arrays())),
    lambda: torchstar.statistics_from_samples(
        **{k: v for k, v in on_gpu(link_arrays(8)).items() if k != "direct_link"}
    ),
]
TRAIN = "train --set steps=1 --set batch_size=1 --set validation_batches=1 --set layers=1"
# Each gets `--device cuda`, and must end with 0.
COMMANDS = [
    f"solve street {SET} --max-iterations 0 --samples 4 --out result.npz --plot result.png",
    "evaluate links.npz --surface surface.npz --outage 1 --logdir logs",
    "precode channels.npz --out precoder.mat --logdir logs",
    f"draw street {SET} --samples 2 --out drawn.mat",
    f"compare paper {SET} --samples 2 --methods lbfgs,random",
    "compare links.npz --samples 2 --methods no_surface,icsi",
    f"sweep storefront {SET} --vary power_dbm=0,10 --max-iterations 1 --starts 1",
    f"sweep street {SET} --set pilot_dbm=20 --vary method=random,icsi --samples 2"
    " --max-iterations 1 --starts 1",
    "figures lone.yaml --figure 2 --samples 0",
    f"{TRAIN} --set scenarios.rows=[2,2] --set scenarios.columns=[3,3]",
    f"{TRAIN} --set site=site.yaml --set observes=pilots --set pilot_dbm=20 --set samples=2",
    f"{TRAIN} --set site=site.yaml --set users.count=[1,1] --set precoder=mrt"
    " --set max_iterations=2 --set samples=2",
]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("links.npz", **link_arrays(4))
    np.savez("band.npz", **band_arrays(4, 2)[0])
    np.savez("statistics.npz", **small_arrays())
    transmission, reflection = random_surface(6).numpy()
    np.savez("surface.npz", transmission=transmission, reflection=reflection)
    np.savez("channels.npz", channels=random_surface(6).mT.numpy(), noise_dbm=20, power_dbm=30)
    lone = {"base_station": {"antennas": 1}, "surface": {"rows": 1, "columns": 1}}
    for name, preset in (("lone.yaml", "paper"), ("site.yaml", "street")):
        keys = yaml.safe_load((ROOT / f"torchstar/scenario/presets/{preset}.yaml").read_text())
        keys |= {part: keys[part] | sizes for part, sizes in lone.items()}
        Path(name).write_text(yaml.safe_dump(keys | {"users": keys["users"][:1]}))
    shutil.copy(FIXTURES / "states/diode.csv", ".")
    shutil.copy(ROOT / "examples/rate_splitting.py", "own.py")


def words_of(call):
    return " ".join(inspect.getsource(call).split()).removeprefix("lambda: ").rstrip(",")


@pytest.mark.parametrize("call", CALLS, ids=words_of)
@pytest.mark.usefixtures("short_searches")
def test_a_function_keeps_to_the_gpu(call):
    with gpu():
        result = call()
        fields = vars(result) if dataclasses.is_dataclass(result) else {"result": result}
        places = {k: v.device.type for k, v in fields.items() if torch.is_tensor(v)}
    assert set(places.values()) == {"cuda"}, places


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.replace(f" {SET}", ""))
def test_a_command_runs_on_the_gpu(command, cli, blank_figures):
    with gpu():
        outcome = cli(command, "--device cuda")
    assert outcome.code == 0, outcome.err
    assert not re.search(r"[1-9]\d* points failed", outcome.err)
    assert "skipped" not in outcome.out


class Steering(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.ones(2, 1))

    def forward(self, problem):
        return problem.project(self.weights + problem.links().user_link[:, 0, :2].sgn())


def test_an_own_network_trains_on_the_gpu():
    short = {"steps": 1, "batch_size": 2, "max_iterations": 0, "instantaneous": True}
    with gpu():
        network = torchstar.train("links.npz", network=Steering(), device="cuda", **short)
    assert (network.weights != 1).all()


def test_a_network_with_beams_trains_under_constraints_and_an_agent_acts_on_the_gpu():
    short = {"steps": 2, "batch_size": 2, "instantaneous": True, "utility": MinimumRate()}
    with gpu():
        users = (links := load("links.npz")).users
        network = torchstar.train(links, network=Unrolled(links.elements, users, 1), **short)
        env = torchstar.environment(links, beams=True, protocol="ts")
        action = env.action_space.sample()
        env.reset()
        assert env.step(action)[1] > 0
        method = env.as_method(lambda _: action)
        assert torchstar.solve(links, method=method, instantaneous=True, protocol="ts").rate > 0
    assert network.steps[0, 0] != -0.5


def test_the_studies_take_a_source_and_a_method_on_the_gpu(blank_figures):
    with gpu():
        rows = torchstar.compare(load("street"), [own_method, "ts"], precoder="mrt", **SHORT)
        vary = {"power_dbm": [20], "method": [own_method]}
        points = torchstar.sweep(load("links.npz"), vary, out="sweep.csv", **SHORT)
        assert torchstar.plot(points).axes
    assert [row["error"] for row in (*rows.values(), *points)] == [None] * 3


@pytest.mark.skipif(torch.cuda.is_available(), reason="run make gpu itself, which has more draws")
def test_make_gpu_runs_every_kind_of_work_and_reports_rates_that_differ(monkeypatch, capsys):
    work = {}
    for name, (source, options) in benchmark.WORK.items():
        training = {"steps": 1, "batch_size": 2, "validation_batches": 1, "max_iterations": 2}
        brief = training if "steps" in options else SHORT | {"starts": 1}
        brief |= {"drops": 2} if "drops" in options else {}
        overrides = options.get("overrides", {}) | TINY | {"surface.columns": 6}
        work[name] = source, options | brief | {"overrides": overrides}
    with gpu():
        benchmark.check(work)
    assert "All rates agree" in capsys.readouterr().out
    monkeypatch.setattr(benchmark, "measured", lambda _, device, __: (len(device), 0.1, 1))
    with pytest.raises(SystemExit, match="differ for: the prediction; "):
        benchmark.check(work)


@pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU has other random numbers")
@pytest.mark.parametrize("keys", [{"impairments": {}}, ACTIVE], ids=str)
def test_the_simulated_gpu_gives_the_rate_of_the_cpu(keys):
    options = SHORT | {"max_iterations": 6, "overrides": TINY | keys, "drops": 2}
    with gpu():
        rate = float(torchstar.solve("half_circles", device="cuda", **options).rate)
    assert rate == pytest.approx(float(torchstar.solve("half_circles", **options).rate), rel=1e-3)


def test_a_module_refuses_a_surface_on_another_device():
    with gpu():
        objective = torchstar.DeterministicEquivalent(load("storefront"))
        with pytest.raises(torchstar.InputError, match="move one"):
            objective(surface().cpu())


def test_the_tables_leave_out_no_function_and_no_command(cli):
    text = Path(__file__).read_text()
    for name in torchstar.__all__:
        if inspect.isfunction(getattr(torchstar, name)):
            assert f"torchstar.{name}(" in text
    listed = cli("--help").out.partition("Commands:\n")[2].splitlines()
    assert {line.split()[0] for line in listed} == {each.split()[0] for each in COMMANDS}


class CpuGradient(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        return values.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.ones(2)


FAULTS = [
    lambda x: x + torch.ones(2),
    lambda x: torch.stack([x[0], torch.tensor(1.0)]),
    lambda x: torch.zeros(()).add_(x[0]),
    lambda x: torch.ones(2)[x.argsort()],
    lambda x: x.__setitem__([0, 1], torch.ones(2)),
    lambda x: np.asarray(x),
    lambda x: x * torch.from_numpy(np.ones(2)),
    lambda x: torch.randn(2, device=x.device, generator=torch.Generator()),
    lambda x: torch.vmap(lambda each: each * torch.ones(2))(x),
    lambda x: CpuGradient.apply(x.requires_grad_()).sum().backward(),
    lambda x: torch.linalg.eigh(x.diag().cfloat()),
]


@pytest.mark.parametrize("fault", FAULTS, ids=words_of)
def test_the_simulation_reports_a_fault_even_if_it_is_caught(fault):
    with (
        pytest.raises(AssertionError, match="two devices|NumPy|generator|eigh"),
        simulated_gpu(),
        pytest.raises(RuntimeError, match="on CUDA"),
    ):
        fault(torch.ones(2, device="cuda"))
