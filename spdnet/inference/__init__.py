"""Trained models: their files, predictions and export."""

from spdnet.inference._batch import predict_file
from spdnet.inference._decoder import Decoder, load
from spdnet.inference._export import export

__all__ = ["Decoder", "export", "load", "predict_file"]
