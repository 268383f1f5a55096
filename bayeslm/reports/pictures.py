"""Plots as PNG images."""

from __future__ import annotations

import io

from bayeslm.errors import ModelError

#: The plots of a result: what each shows, and whether it needs the panel.
PLOTS = {
    "responses": ("The responses in each state", False),
    "transition_heatmap": ("The transition matrix", False),
    "transition_diagram": ("The moves between the states", False),
    "state_shares": ("The states' shares over time", True),
    "alluvial": ("The flows between the waves", True),
    "classes": ("The clusters' classes", True),
    "groups": ("The groups' effects", False),
}


def picture(name: str, *subjects: object) -> bytes | None:
    """None if the model has no such plot."""
    from matplotlib import pyplot

    from bayeslm import plots

    image = io.BytesIO()
    with pyplot.ioff():
        try:
            figure = getattr(plots, name)(*subjects).figure
        except ModelError:
            return None
        try:
            figure.savefig(image, format="png", dpi=150, bbox_inches="tight")
        finally:
            pyplot.close(figure)
    return image.getvalue()
