# @package _global_
model:
  name: atom_coder
  n_atoms: 4
  C: 1.0
  subsample: 256  # trials on which the eigenspace is fitted; null for all
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
