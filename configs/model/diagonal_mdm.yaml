# @package _global_
model:
  name: diagonal_mdm
  method: jacobi  # the paper's orthogonal basis; whitened and pham usually score higher
  subsample: 256  # trials on which the eigenspace is fitted; null for all
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
