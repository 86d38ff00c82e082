# @package _global_
model:
  name: eegspdnet
  n_filters: 4  # for each channel
  kernel_size: 25
  dims: null    # halves the size up to three times, but not below 16
  spd_dropout: 0.0
  dropout: 0.0
  n_evoked: null  # Xdawn filters a class, for evoked responses
preprocessing:
  recenter: pooled
