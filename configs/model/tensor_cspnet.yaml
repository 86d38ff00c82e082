# @package _global_
model:
  name: tensor_cspnet
  dims: null  # 36 and 22, or fewer for fewer channels
  n_filters: null  # 16, or one for each class
  mlp: false
  orthogonal: false
preprocessing:
  bands: bank
  design: chebyshev2
  stack_bands: false
  windows: 2
  window_length: 0.625
  shrinkage: 0.01
  recenter: pooled
fit:
  keep_start: true
  lr: auto
  manifold_lr: auto
  schedule: one_cycle
  batch_size: auto
trainer:
  max_epochs: auto
