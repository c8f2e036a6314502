# @package _global_
# A learned estimator and the unrolled layers, for one pilot length: see docs/pilots.md.
output_dir: outputs/train/pilots_${pilots.length}

channels:
  _target_: examples.jiang_scenario.draw
pilots:
  length: 15
  power_dbm: 30.0
mix: null

model:
  network: examples.pilot_network.PilotNetwork

training:
  epochs: 2
  steps_per_epoch: 75
  batch_size: 128
  validation_batches: 16
  learning_rate: 0.01
  gradient_clip: 0.02
  all_layers_weight: 0.0
  instance_clip: null
  spread: null
