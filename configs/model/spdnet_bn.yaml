# @package _global_
model:
  name: spdnet_bn
  dims: [32, 16]
  batch_norm: true
preprocessing:
  recenter: pooled
