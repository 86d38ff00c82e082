# @package _global_
model:
  name: matt
  n_patches: 3  # time windows
  n_filters: 20
  kernel_size: 12
  n_features: 18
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
