# @package _global_
# The response is one waveform, which bands and windows would cut up.
model:
  n_filters: 1
  windows: 1
  shrinkage: 0.01
