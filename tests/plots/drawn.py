"""Reading numbers back from what a plot has drawn."""

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection


def marks(ax, label):
    """The x and y of the markers with this label."""
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return np.asarray(line.get_xydata()).T


def bars(ax, series, along=1):
    """One series' error bars, as rows of (lower, upper)."""
    found = [c for c in ax.collections if isinstance(c, LineCollection)][series]
    return np.array([path.vertices[:, along] for path in found.get_paths()])


def band(ax, series):
    """One series' band, as rows of (lower, upper)."""
    found = [c for c in ax.collections if isinstance(c, PolyCollection)][series]
    x, y = found.get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)])


def boxes(ax, series):
    """One fill's rectangles, as rows of (left, top, right, bottom)."""
    return np.array([path.get_extents().extents for path in ax.collections[series].get_paths()])


def texts(artists):
    return [artist.get_text() for artist in artists]


def keys(ax):
    return texts(ax.get_legend().get_texts())


def heading(ax):
    return ax.get_title("left").replace("\n", " ")


def limits(table):
    return table[["lower", "upper"]].to_numpy(dtype=float)
