defaults:
  - command
  - _self_

checkpoint: ???   # a model.safetensors, or the folder of its run; best trained with data.causal=true
network: null     # the class of a model of your own, as in my_package.MyNet
stream: null      # the name of a Lab Streaming Layer stream
input: null       # or a recording, to replay
step: 0.1         # seconds between decisions
markers: null     # decide after each marker instead: a marker stream's name, or true for a file's
events: null      # the markers that count; null is the training data's, and all is any
adapt: false      # true follows the session, without labels
forgetting: 0.98  # the share of its weight that the past keeps at each window, when adapting
domain: null      # SUBJECT/SESSION, whose own statistics to use
confidence: 0.0   # withhold a label whose probability is lower
reject: null      # withhold a label if the window swings by more microvolts; null is the training's
unit: null        # V, mV, uV or nV; null judges by amplitude
ch_names: null    # of the stream, if it does not say
output: decisions_${now:%Y-%m-%d_%H-%M-%S}.csv  # the log; null for none
output_dir: .     # where a relative output goes
overwrite: false  # true replaces a log that is there
publish: auto     # the name of the decisions' stream, or null; auto is spdnet, and none in a replay
duration: null    # seconds after which to stop; null goes on until Ctrl-C or the file's end
timeout: 10       # seconds to wait for a stream, or for its next samples
max_gap: 0.25     # a longer jump in the stream's time stamps is a gap, in seconds
speed: auto       # of a replay: 1 is real time, null is flat out; auto is 1 on a terminal
device: cpu       # one window at a time gains nothing from a GPU
