# @package _global_
preprocessing:
  design: butterworth
  stack_bands: false
