# @package _global_
# The narrow bands take the place of the temporal filters, and windows would blur them.
model:
  kernel_size: 1
  n_patches: 1
