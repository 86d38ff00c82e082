# @package _global_
# A few spatial filters a band hold the response, whatever the number of channels.
# Steps that fit the training subjects closely do not carry over to new ones.
model:
  hidden: 0
  dims: [6]
fit:
  lr: 0.0001
  batch_size: 32
trainer:
  max_epochs: 10
