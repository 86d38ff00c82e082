"""Recordings and arrays to labelled trials, and the splits of those trials.

MNE, MOABB and pandas are imported only when a reader needs them.
"""

from spdnet._core.matching import match_channels
from spdnet._core.pickles import publish
from spdnet.data._description import describe
from spdnet.data._folds import PROTOCOLS, Fold, folds
from spdnet.data._load import load, load_input, load_recordings, paradigm_of
from spdnet.data._readers import ARRAY_SUFFIXES, Recording, load_arrays, named_by, open_variables
from spdnet.data._recipe import PARADIGMS, VOLTS, Recipe, check_paradigm, event_name, names, number
from spdnet.data._recordings import open_recording
from spdnet.data._simulation import simulate
from spdnet.data._splits import (
    Split,
    check_labels,
    hold_out,
    split_trials,
    validation_split,
)
from spdnet.data._summary import check_usable, summarize
from spdnet.data._trials import Trials, as_column, labels_of

__all__ = [
    "Fold",
    "Trials",
    "describe",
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

publish(__name__)
