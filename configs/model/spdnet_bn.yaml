# @package _global_
model:
  name: spdnet_bn
  dims: [48]  # a BiMap for each size, cut to that of the input
  batch_norm: true
preprocessing:
  recenter: pooled
fit:
  lr: 0.0001
trainer:
  max_epochs: 10
