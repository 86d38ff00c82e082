# @package _global_
model:
  name: tsmnet
  n_temporal: 4
  kernel_size: 25
  n_spatial: 40
  n_features: 20
  n_evoked: null  # Xdawn filters a class, for evoked responses
fit:
  manifold_lr: 0.01
  batch_size: 50
