# @package _global_
model:
  name: mdm
  metric: riemann  # or logeuclid, logchol, wasserstein, euclid
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
