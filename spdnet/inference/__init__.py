"""Trained models: their files, predictions, streams and export."""

from spdnet._core.pickles import publish
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.preprocessing import Preprocessing
from spdnet.inference._batch import Predicted, predict_file
from spdnet.inference._decoder import Decoder, load
from spdnet.inference._export import Exported, export
from spdnet.inference._file import FILE_NAME, MAX_MATRICES
from spdnet.inference._input import Prepare, as_trials, recipe_difference
from spdnet.inference._live import LiveSession, LiveSettings
from spdnet.inference._stream import Stream
from spdnet.inference._stream_decisions import Decision

__all__ = ["Decision", "Decoder", "Stream", "export", "load", "predict_file"]

publish(__name__)
