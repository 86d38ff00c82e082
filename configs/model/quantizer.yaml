# @package _global_
model:
  name: quantizer
  n_prototypes: 8
  diagonal: true
  segments: 2  # stretches of a trial, each with its own histogram
  temperature: 1.0
  C: 1.0
  subsample: 256  # matrices on which the eigenspace is fitted; null for all
  trainable: false  # true fine-tunes the closed-form fit by gradient descent
preprocessing:
  windows: 8
  window_length: 0.4
  shrinkage: 0.01
