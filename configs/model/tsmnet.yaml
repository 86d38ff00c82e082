# @package _global_
model:
  name: tsmnet
  n_temporal: 4
  kernel_size: 25
  n_spatial: 40
  n_features: 20
fit:
  lr: 0.001
  batch_size: 50
trainer:
  max_epochs: 50
