"""Recordings and arrays to labelled trials, and the splits of those trials."""

from spdnet.data._simulation import simulate
from spdnet.data._splits import Fold, folds, hold_out, validation_split
from spdnet.data._trials import Trials

__all__ = ["Fold", "Trials", "folds", "hold_out", "simulate", "validation_split"]
