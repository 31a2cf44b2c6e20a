"""Tick labels that can be read."""

import itertools

import matplotlib.pyplot as plt
import pytest

from pymc_blocknngp.plots.axes import use_log_distances


@pytest.mark.parametrize("ends", [(20, 500), (0.011, 0.4), (150, 900), (1, 30_000)])
def test_a_variograms_labels_do_not_overprint(ends):
    figure, ax = plt.subplots(figsize=(3.5, 3))
    ax.plot(ends, [1, 1])
    use_log_distances(ax)
    figure.canvas.draw()
    low, high = ax.get_xlim()
    labels = [label for label in ax.get_xticklabels(which="both") if low <= label.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    plt.close(figure)
    assert len(boxes) >= 2
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
