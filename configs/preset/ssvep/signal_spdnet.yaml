# @package _global_
# The response is steady, and windows would blur the narrow bands.
model:
  hidden: 0
  windows: 1
  shrinkage: 0.01
  mean_shrinkage: 0.5
preprocessing:
  recenter: none
  mean_shrinkage: 0.0
fit:
  batch_size: 32
