defaults:
  - run
  - _self_

protocol: within_session  # or cross_session, cross_subject, later_sessions
n_splits: 5               # folds in each session, for within_session
shuffle: true             # false keeps those folds in recorded order
test_sessions: null       # how many are tested, for later_sessions; null is the last third
