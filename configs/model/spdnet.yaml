# @package _global_
model:
  name: spdnet
  dims: [48]  # a BiMap for each size, cut to that of the input
  batch_norm: false
preprocessing:
  recenter: pooled
fit:
  lr: 0.0001
trainer:
  max_epochs: 10
