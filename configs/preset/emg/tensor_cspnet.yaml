# @package _global_
# Most of a muscle's power lies above the bank, so only time is cut.
preprocessing:
  bands: null
  windows: 3
  window_length: 0.5
