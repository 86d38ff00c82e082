"""Recordings and arrays to labelled trials, and the splits of those trials.

MNE, MOABB and pandas are imported only when a reader needs them.
"""

from spdnet.data._arrays import load_arrays
from spdnet.data._load import load, load_input
from spdnet.data._matching import match_channels
from spdnet.data._recordings import load_recordings
from spdnet.data._simulation import simulate
from spdnet.data._splits import Fold, folds, hold_out, validation_split
from spdnet.data._summary import summarize
from spdnet.data._trials import Trials

__all__ = [
    "Fold",
    "Trials",
    "folds",
    "hold_out",
    "load",
    "load_arrays",
    "load_input",
    "load_recordings",
    "match_channels",
    "simulate",
    "summarize",
    "validation_split",
]
