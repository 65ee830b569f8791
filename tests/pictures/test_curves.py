import numpy as np
import pytest
from matplotlib.text import Text

import torchstar
from torchstar.io.figures import pixels, save_figure
from torchstar.pictures.curves import Curve, Panel, curves_figure
from torchstar.pictures.style import curve_style
from torchstar.studies.chart import sweep_panel
from torchstar.studies.wording import axis_words, legend_words


def tangled(count, x=(16, 36, 64, 144, 256)):
    rng = np.random.default_rng(count)
    curves = [
        Curve(f"Curve number {index}", x, rng.uniform(0, 5, len(x)), rng.uniform(0, 0.5, len(x)))
        for index in range(count)
    ]
    return Panel(curves, "Elements", "Rate")


@pytest.mark.parametrize("panel", [tangled(2), tangled(7, (1, 10, 100, 1000)), tangled(24)])
def test_the_legend_is_inside_and_nothing_lies_under_it(panel):
    figure = curves_figure([panel])
    (axis,) = figure.axes
    box, frame = axis.get_legend().get_window_extent(), axis.get_window_extent()
    assert all(frame.contains(*corner) for corner in box.corners())
    assert len(axis.get_legend().texts) == len(panel.curves)
    assert axis.get_ylim()[1] > max(max(curve.y) for curve in panel.curves)
    axis.get_legend().set_visible(False)
    axis.grid(False)
    left, bottom, right, top = box.extents.round().astype(int)
    assert (pixels(figure)[::-1][bottom:top, left:right] == 255).all()


def test_it_is_a_column_wide_with_8_point_outline_fonts_and_no_title(tmp_path):
    figure = curves_figure([tangled(3)])
    for suffix in ("pdf", "svg"):
        save_figure(figure, tmp_path / f"a.{suffix}")
    data = (tmp_path / "a.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 244.8 " in data
    assert b"/FontFile2" in data
    assert b"/Type3" not in data
    assert b"/Subtype /Image" not in data
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}
    assert not figure.axes[0].get_title()
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()


def test_curves_differ_without_their_colours():
    styles = [curve_style(index) for index in range(24)]
    assert len({(each["marker"], each["linestyle"]) for each in styles}) == 24
    for key in ("marker", "linestyle"):
        assert len({each[key] for each in styles[:13]}) == 13


def row(point, utility="max_min", status="converged", **figures):
    return {"point": 0, **point, "sinr": None, **figures, "status": status, "utility": utility}


def test_categories_are_named_and_not_joined():
    points = [{"protocol": a, "power_dbm": b} for a in ("es", "ts") for b in (-10, 20)]
    rows = [
        row(point, "sum_rate", simulated_rate=rate, simulated_rate_error=0.25)
        for rate, point in enumerate(points)
    ]
    (axis,) = torchstar.plot(rows).axes
    assert {line.get_linestyle() for line in axis.lines} == {"None"}
    assert [x.get_text() for x in axis.get_xticklabels()] == ["Energy splitting", "Time switching"]
    assert axis.get_legend().texts[0].get_text() == "Transmit power −10 dBm"
    assert axis.get_ylabel() == "Weighted sum rate (bit/s/Hz)"
    bars = [bar[:, 1].tolist() for bar in axis.collections[1].get_segments()]
    assert bars == [[0.75, 1.25], [2.75, 3.25]]


@pytest.mark.parametrize(
    ("results", "label", "y"),
    [
        ({"rate": 2, "rate_is": "predicted"}, "Predicted minimum user rate (bit/s/Hz)", 2),
        ({"simulated_rate": 2, "net_rate": 1}, "Net minimum user rate (bit/s/Hz)", 1),
        ({"value": -3}, "Value of harvested power", -3),
        ({"simulated_rate": 2, "power_dbm": 25}, "Least transmit power (dBm)", 25),
        ({"simulated_rate": 2, "outage": [0.1, 0.3]}, "Worst user's outage probability", 0.3),
    ],
)
def test_the_y_axis_follows_the_results(results, label, y):
    utility = "own.py:harvested_power" if "value" in results else "max_min"
    panel = sweep_panel(
        [row({"elements": 4}, utility, **results), row({"elements": 9}, utility, "failed")]
    )
    assert panel.y_label == label
    np.testing.assert_array_equal(panel.curves[0].y, [y, np.nan])


def test_keys_become_words_with_units():
    assert axis_words("surface.columns") == "Columns of elements"
    assert axis_words("users.0.direct.path_gain_db") == "User 1's direct link's path gain (dB)"
    assert axis_words("surface.position.2") == "Surface's position along z (m)"
    assert legend_words("base_station.antennas", "16") == "16 antennas"
    assert legend_words("states", "tables/pin_diode.csv") == "Pin diode"
