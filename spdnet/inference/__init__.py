"""Trained models: their files, predictions and export."""

from spdnet.inference._decoder import Decoder, load

__all__ = ["Decoder", "load"]
