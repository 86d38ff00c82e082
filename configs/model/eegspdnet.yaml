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
fit:
  keep_start: true
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  batch_size: auto
trainer:
  max_epochs: auto
