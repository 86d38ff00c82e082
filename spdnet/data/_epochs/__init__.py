"""Recordings to trials: filtering, epoching, and joining the trials of several files."""

from spdnet.data._epochs._collecting import Collector, holds_events, join
