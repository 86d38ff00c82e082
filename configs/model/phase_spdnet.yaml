# @package _global_
model:
  name: phase_spdnet
  order: 4          # delayed copies of each trial
  lag: 2            # samples from one to the next
  n_features: null  # half of channels × order, but not below 16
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
