# @package _global_
model:
  name: xdawn
  n_filters: 4  # for each class
  metric: riemann
  C: 1.0
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
