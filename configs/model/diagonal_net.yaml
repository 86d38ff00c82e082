# @package _global_
model:
  name: diagonal_net
  n_bases: auto  # orthogonal bases for each band; 1 is the common eigenspace alone
  off_diagonal_penalty: 0.0
preprocessing:
  recenter: pooled
fit:
  keep_start: true
  optimizer: adamw
  lr: auto
  manifold_lr: 0.1  # the bases start without the labels, so they have far to turn
  schedule: one_cycle
  weight_decay: 0.05
  label_smoothing: auto
  batch_size: auto
  patience: 20
trainer:
  max_epochs: auto
