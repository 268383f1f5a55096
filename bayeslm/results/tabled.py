"""A result's tables for a paper."""

from __future__ import annotations

import pandas as pd

from bayeslm.estimates.base import Estimate
from bayeslm.hints import ErrorKind, Figure, Label
from bayeslm.tables import certainty, wide
from bayeslm.tables.ratios import ratios


class Tabled:
    _estimate: Estimate

    def response_table(self, figure: Figure = "estimate", level: float = 0.95) -> pd.DataFrame:
        """The states' profiles: ``item``, any ``time`` and ``level``, and ``state_1`` and so on.

        They are probabilities, or the means of a numeric item. A binary item has only its second
        category. ``figure`` may be ``"se"``, ``"lower"`` or ``"upper"`` instead.
        """
        cells, items = wide.chosen(self._estimate, figure, level), wide.modelled(self._estimate)
        return wide.responses(self._estimate, cells, items, "state_")

    def transition_table(self, figure: Figure = "estimate", level: float = 0.95) -> pd.DataFrame:
        """The transition matrices, one under another: ``from_state``, and ``to_1`` and so on.

        Any group, class or period comes first. ``figure`` is as in `response_table`.
        """
        cells = wide.chosen(self._estimate, figure, level)
        return wide.by_state(self._estimate, cells, "transition", "to_")

    def odds_ratios(self, level: float = 0.95, errors: ErrorKind = "observed") -> pd.DataFrame:
        """What one more unit of each ``term`` multiplies some odds by, with limits and ``pvalue``.

        The odds are those of an ``outcome`` ``against`` another, in or from a ``state``. A
        posterior gives its median, and twice its mass on the far side of 1.
        """
        return ratios(self._estimate, "odds", level, errors)

    def classification_table(self, time: Label = None, given: str = "modal") -> pd.DataFrame:
        """The states' mean probabilities, ``p_1`` and so on, by the most probable state.

        With ``given="true"`` it is turned round: for each true state, the chance that each is the
        most probable. It counts the occasions that `entropy` does, or those at one ``time``.
        """
        return certainty.classification_table(self._estimate, time, given)

    @property
    def entropy(self) -> float:
        """How sharply occasions are classified: 1 for certainty, 0 for even chances.

        It counts each subject's occasions up to its last response.
        """
        return self._estimate.entropy

    def entropy_table(self) -> pd.DataFrame:
        """The `entropy` at each time, and the ``subjects`` behind it."""
        return certainty.entropy_table(self._estimate)

    def path_entropy(self) -> float:
        """Mplus's entropy: that of whole paths with any class, over all waves for every subject."""
        return certainty.path_entropy(self._estimate)
