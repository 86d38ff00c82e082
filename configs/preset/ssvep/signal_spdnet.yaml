# @package _global_
# The response is steady, and windows would blur the narrow bands.
# Steps that fit the training subjects closely do not carry over to new ones.
model:
  hidden: 0
  windows: 1
  shrinkage: 0.01
  mean_shrinkage: 0.5
preprocessing:
  recenter: none
  mean_shrinkage: 0.0
fit:
  small_steps: true
  batch_size: 32
