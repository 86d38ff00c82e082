# @package _global_
# A network of your own. +model.KEY=VALUE gives its class any other argument.
model:
  name: custom
  network: ???  # as in my_package.MyNet: installed, or in the current folder
  takes: auto   # covariances or signals; auto is signals if it has a Covariance layer or n_times
