# @package _global_
model:
  name: tsmnet
  n_temporal: 4
  kernel_size: 25
  n_spatial: 40
  n_features: 20
  n_evoked: null  # Xdawn filters a class, for evoked responses
fit:
  keep_start: true
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  batch_size: 50
trainer:
  max_epochs: auto
