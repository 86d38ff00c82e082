# @package _global_
# The narrow bands take the place of the temporal filters, which are too short to resolve them.
model:
  n_filters: 1
  kernel_size: 1
  dims: [16]
