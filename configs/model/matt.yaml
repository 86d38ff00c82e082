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
