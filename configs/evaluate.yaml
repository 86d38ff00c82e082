defaults:
  - run
  - _self_

protocol: within_session  # or cross_session, cross_subject
n_splits: 5               # folds in each session, for within_session
shuffle: true             # false keeps those folds in recorded order
