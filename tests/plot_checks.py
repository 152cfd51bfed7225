"""Reading back what a figure shows."""

from itertools import combinations

import matplotlib as mpl
from matplotlib.text import Text

from afdmkit.plots._style import STYLE


def notes(figure):
    return figure.get_supxlabel().replace("\n", " ")


def legend_labels(figure):
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    return [text.get_text() for legend in legends for text in legend.get_texts()]


def assert_tidy(figure):
    """No text is cut off by the figure's edge, and none lies on another."""
    drawn = {}
    draw = Text.draw

    def recording(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).padded(-1)
        draw(text, renderer)

    with mpl.rc_context(STYLE):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        Text.draw = recording
        try:
            figure.draw_without_rendering()
        finally:
            Text.draw = draw
    assert drawn
    for text, box in drawn.items():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    for first, second in combinations(drawn, 2):
        # The upright boxes of tilted neighbours overlap although their letters do not.
        if first.get_rotation() % 90 == 0 or second.get_rotation() % 90 == 0:
            assert not drawn[first].overlaps(drawn[second]), (first, second)
