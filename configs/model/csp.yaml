# @package _global_
model:
  name: csp
  n_filters: 6  # a count, or a share of the distance between the class means
  metric: euclid  # of the class means
  shrinkage: null  # of the LDA: null, auto, or from 0 to 1
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
