"""What a faulty utility is told, and when a user's file is run."""

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import channels_by_hand, link_arrays

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
ARRAYS = link_arrays()
HEAD = "import torch, torchstar\ndef mine(h, system):\n    g = h.abs().square().sum((-2, -1))\n"
MODULE = """import pathlib, torch, torchstar
with open(pathlib.Path(__file__).with_name("runs"), "a") as runs:
    runs.write("x")
class Mine(torchstar.Utility):
    def __init__(self):
        super().__init__()
        self.shares = torch.nn.Parameter(torch.randn(3))
    def forward(self, h, system):
        return self.shares.softmax(-1) * h.abs().square().sum(-2)
    def overall(self, means):
        return {}
"""


def solve(utility, **options):
    options = {"starts": 2, "max_iterations": 24} | options
    return torchstar.solve(torchstar.links_from_arrays(**ARRAYS), utility=utility, **options)


def refusal(folder, code, name):
    (folder / "mine.py").write_text(code)
    with pytest.raises(torchstar.InputError) as caught:
        solve(f"{folder / 'mine.py'}:{name}")
    return str(caught.value)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("return h[..., 9]", ["IndexError", "mine.py, line 4 (return h[..., 9])"]),
        ("return system.sinrs(h, h[..., :1])", ["a column for each user", "mine.py, line 4"]),
        ("return g.numpy()", ["RuntimeError", "mine.py, line 4"]),
        ("return g.mean()", ["gave the shape ()", "mine.py, line 2"]),
        ("return h.abs().sum(-2)", ["gave the shape", "Utility with overall"]),
        ("return h.sum((-2, -1))", ["complex", "mine.py, line 2"]),
        ("return 1.0", ["gave float", "mine.py, line 2"]),
        ("return (-g).log()", ["NaN or infinity on", "mine.py, line 2"]),
        ("return (g - g).sqrt()", ["gradient of NaN"]),
        ("return g.detach()", ["no gradient", "mine.py, line 2"]),
        ("return (g > 1).float()", ["no gradient"]),
        ("return g.sigmoid().add_(1)", ["cannot be differentiated", "in place"]),
        ("return g +", ["SyntaxError at line 4"]),
    ],
)
def test_a_faulty_function(last, words, tmp_path):
    message = refusal(tmp_path, f"{HEAD}    {last}\n", "mine")
    assert all(each in message for each in words), message


@pytest.mark.parametrize(
    ("overall", "words"),
    [
        ("means[..., 7]", ["IndexError", "mine.py, line 11"]),
        ("means.min()", ["gave the shape () from overall", "mine.py, line 10"]),
        ("means.min(-1)", ["from overall, not a tensor", "mine.py, line 10"]),
        ("(-means).log().sum(-1)", ["NaN or infinity from overall", "mine.py, line 10"]),
        ("means.detach().sum(-1)", ["no gradient"]),
    ],
)
def test_a_faulty_overall(overall, words, tmp_path):
    message = refusal(tmp_path, MODULE.format(overall), "Mine")
    assert all(each in message for each in words), message


def test_a_wrong_name_and_time_switching(tmp_path):
    assert "'mine'" in refusal(tmp_path, HEAD, "mina")
    with pytest.raises(torchstar.InputError, match="ts"):
        solve(lambda h, system: h, protocol="ts")


def test_nan_on_a_few_draws_is_counted_and_parameters_still_learn():
    class Holed(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.tensor(0.0))

        def forward(self, channels, system):
            sign = 1 - 2 * (channels[..., 0, 2] == 0).double()
            gain = channels[..., 0].abs().square().sum(-1)
            return (sign * gain * (self.level - 1).cos()).sqrt()

    arrays = {key: np.copy(ARRAYS[key]) for key in ("user_link", "direct_link")}
    for link in arrays.values():
        link[::5, 2] = 0
    arrays = ARRAYS | arrays
    with pytest.warns(UserWarning, match="NaN or infinity on 2 of 10 draws"):
        solution = torchstar.solve(
            torchstar.links_from_arrays(**arrays), utility=Holed(), starts=1, max_iterations=60
        )
    assert solution.undefined_draws == 2
    assert solution.snapshot_values.isnan().nonzero().flatten().tolist() == [0, 5]
    norms = np.linalg.norm(channels_by_hand(arrays, solution.coefficients)[30:, :, 0], axis=-1)
    assert solution.value.item() == pytest.approx(np.delete(norms, [0, 5]).mean(), rel=1e-3)


@pytest.mark.filterwarnings("default::torchstar.ConvergenceWarning")
def test_a_file_runs_only_when_it_is_named(cli, tmp_path):
    (tmp_path / "mine.py").write_text(MODULE.format("means.amin(-1)"))
    np.savez(tmp_path / "links.npz", **ARRAYS)
    command = "solve links.npz --utility mine.py:Mine --starts 1 --max-iterations 24 --json"
    solved = cli(command, "--out result.mat").json
    assert torchstar.load_result("result.mat").parameters["shares"].shape == (3,)
    cli("evaluate links.npz --surface result.mat").refused("runs no code", "mine.py:Mine")
    assert cli("evaluate links.npz --surface result.mat --utility sum_rate --json").json["rate"] > 0
    assert (tmp_path / "runs").read_text() == "x"
    again = cli("evaluate links.npz --surface result.mat --utility mine.py:Mine --json").json
    assert again["value"] == solved["value"] == cli(command).json["value"]
