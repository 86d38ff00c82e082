# @package _global_
model:
  name: spdnet
  dims: [32, 16]
  batch_norm: false
preprocessing:
  recenter: pooled
