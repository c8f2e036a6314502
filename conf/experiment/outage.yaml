# @package _global_
name: outage
title: Rates that hold for 95% of the channel errors
draws: 100
outage: 0.05
sweep:
  estimation_error: [0.001, 0.003, 0.01, 0.03]
methods: [refined, unfolded] # blind_row adds refined as it designs for exact channels
baseline: refined
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep, promises_vs_sweep]
