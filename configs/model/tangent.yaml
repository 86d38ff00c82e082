# @package _global_
model:
  name: tangent
  metric: riemann
  reference: mean  # or class_means
  C: 1.0           # smaller regularizes more
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
