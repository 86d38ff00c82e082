"""Files to recordings and arrays, a format a module."""

from spdnet.data._readers._array_files import is_recording, open_variables
from spdnet.data._readers._arrays import load_arrays, read_arrays
from spdnet.data._readers._classes import classes_of_files, offered_classes, one_class
from spdnet.data._readers._events import as_events, is_chatter, named_by
from spdnet.data._readers._formats import open_moabb, read_recording
from spdnet.data._readers._paths import (
    RECORDING_SUFFIXES,
    TEXT_SUFFIXES,
    Identity,
    Paths,
    find_files,
    has_suffix,
    identify,
    keep_subjects,
)
from spdnet.data._readers._recording import Owners, Recording
from spdnet.data._readers._variables import ARRAY_SUFFIXES
