# @package _global_
model:
  name: diagonal_net
  off_diagonal_penalty: 0.0
