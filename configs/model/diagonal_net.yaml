# @package _global_
model:
  name: diagonal_net
  off_diagonal_penalty: 0.0
preprocessing:
  recenter: pooled
fit:
  manifold_lr: 0.1  # the common eigenspace ignores the labels, so it has far to turn
