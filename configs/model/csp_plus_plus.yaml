# @package _global_
model:
  name: csp_plus_plus
  n_filters: 0.99  # a count, or a share of the distance between the class means
  metric: riemann  # of the class means
  shrinkage: auto  # of the LDA: null, auto, or from 0 to 1
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
