# @package _global_
# docs/pilots.md has the commands that train the two rows of the example model.
name: pilots
title: From pilots to beams, in the scenario of Jiang, Cheng and Yu
channels:
  _target_: examples.jiang_scenario.draw
pilots:
  power_dbm: 30.0
  prior_draws: 20000 # as many as the example model's estimator is fitted to
sweep:
  pilots.length: [15, 30, 60, 120]
draws: 2000
presets:
  refined:
    label: Linear estimator, then refined
  pilot_network:
    solver: unfolded
    label: Example model
    weights: outputs/train/pilots_${pilots.length}/weights.safetensors
    layer: examples.pilot_network.PilotNetwork
    optional: true
  pilot_estimator:
    solver: unfolded
    label: Example model, estimator fitted alone
    weights: outputs/train/fitted_${pilots.length}/weights.safetensors
    layer: examples.pilot_network.PilotNetwork
    optional: true
methods: [pilot_network, pilot_estimator, refined]
baseline: refined
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep]
quoted:
  source: >-
    mean sum rates in bit/s/Hz of Jiang, Cheng and Yu (IEEE JSAC, 2021). With known channels, their
    block coordinate descent has 5.446.
  axis: pilots.length
  results:
    Graph network:
      value: {15: 4.861, 30: 5.242, 60: 5.294, 120: 5.295}
    LMMSE, then block coordinate descent:
      value: {15: 3.361, 30: 3.698, 60: 4.177, 120: 4.596}
