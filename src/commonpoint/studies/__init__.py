"""Experiments on one problem: method against method, and one process against many."""

from commonpoint.studies.comparison import Comparison, compare
from commonpoint.studies.scaling import Scaling, speedup

__all__ = ["Comparison", "Scaling", "compare", "speedup"]
