import itertools

import numpy as np
import pytest

from torchstar.pictures.comparison import Entry, comparison_figure, curves_card


@pytest.mark.parametrize(("first", "last"), [(0.02, 0.09), (0.15, 1.6), (0.3, 0.3)])
def test_a_short_axis_has_at_least_two_labels_and_none_overlap(first, last):
    seconds = np.geomspace(first, last, 5)
    curve = np.c_[np.linspace(3, 4, 5), 1e4 * seconds, seconds, np.arange(5)]
    entries = [Entry("mine", "yours", 4, curve=curve)]
    figure, card = comparison_figure(entries, "Rate"), curves_card(entries, "Rate", "seconds")
    for axis in (*figure.axes[1:], *card.axes):
        low, high = axis.get_xlim()
        labels = axis.get_xticklabels(which="both")
        shown = [each for each in labels if low <= each.get_position()[0] <= high]
        boxes = [each.get_window_extent() for each in shown if each.get_text()]
        assert len(boxes) >= 2
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
