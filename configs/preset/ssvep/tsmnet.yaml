# @package _global_
# The narrow bands take the place of the temporal convolution, which is too short to resolve them.
model:
  n_temporal: 1
  kernel_size: 1
preprocessing:
  recenter: domains
