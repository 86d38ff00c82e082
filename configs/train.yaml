defaults:
  - run
  - _self_

test_size: 0.2  # the share of each class that is held out
