import csv
from dataclasses import fields

import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from tests.helpers import FIXTURES, small
from torchstar.io.atomic import atomic_write
from torchstar.io.tables import write_csv


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("batch", [0, 1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_result_comes_back_whole(suffix, batch, dtype, tmp_path):
    statistics = (torchstar.Statistics.stack([small()] * batch) if batch else small()).to(dtype)
    solution = torchstar.solve(
        statistics, optimizer="lbfgs", samples=5, certify=True, out=tmp_path / f"result{suffix}"
    )
    loaded = torchstar.load_result(tmp_path / f"result{suffix}")
    for field in fields(solution):
        saved, read = getattr(solution, field.name), getattr(loaded, field.name)
        if isinstance(saved, torch.Tensor):
            torch.testing.assert_close(read, saved, rtol=0, atol=0)
        else:
            assert read == saved


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_results_of_format_1_open_and_repeat(suffix):
    result = torchstar.load_result(FIXTURES / f"result_v1{suffix}")
    assert (result.status, result.coefficients.shape) == ("converged", (2, 12))
    assert result.simulated_rate_p5 < result.simulated_rate < result.rate
    assert result.history[-1] == result.sinr < result.sinr_upper_bound
    statistics = torchstar.load("paper", overrides=result.settings["source"]["scenario"])
    torch.testing.assert_close(
        torchstar.evaluate(statistics, result.coefficients).sinr, result.sinr
    )
    options = {
        key: result.settings[key] for key in ("protocol", "optimizer", "start", "starts", "seed")
    }
    torch.testing.assert_close(
        torchstar.solve(statistics, **options).sinr, result.sinr, rtol=1e-4, atol=0
    )


def test_matlab_sees_the_documented_keys():
    result = scipy.io.loadmat(FIXTURES / "result_v1.mat")
    assert result["format_version"] == 1
    assert result["transmission"].shape == result["reflection"].shape == (1, 12)
    assert result["rate"].item() == pytest.approx(np.log2(1 + result["sinr"].item()))


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=3)
    with pytest.raises(torchstar.InputError, match="upgrade"):
        torchstar.load_result(tmp_path / "new.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")

    def fail():
        with atomic_write(path) as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(torchstar.InputError, match="No space"):
        fail()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_output_is_checked_before_the_work(tmp_path):
    calls = []
    with pytest.raises(torchstar.InputError, match="does not exist"):
        torchstar.solve(
            "paper", out=tmp_path / "no" / "result.npz", callback=lambda *a: calls.append(a)
        )
    assert not calls


def test_text_stays_text_in_csv(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "-2+3", "-2.5", 'a,"b"\nc']
    write_csv(tmp_path / "t.csv", ["=x"], [{"=x": text} for text in texts])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == [
            "'=x",
            "'=1+1",
            "'@SUM(A1)",
            "'-2+3",
            "-2.5",
            texts[-1],
        ]


@pytest.mark.parametrize("name", ["result_0.2.npz", "result_0.2_instantaneous.mat"])
def test_results_and_link_files_of_release_0_2_open(name):
    result, links = (
        torchstar.load_result(FIXTURES / name),
        torchstar.load(FIXTURES / "links_0.2.mat"),
    )
    assert result.rate.item() == pytest.approx((result.user_rates * links.priority).sum().item())
    if result.precoders is None:
        again = torchstar.evaluate(links, result.coefficients, utility="sum_rate", holdout=0.25)
        torch.testing.assert_close(again.rate, result.rate)
    else:
        assert (result.coefficients.shape, result.precoders.shape) == ((8, 2, 6), (8, 4, 3))
