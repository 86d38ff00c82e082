# @package _global_
preprocessing:
  passband: [4, 40]
