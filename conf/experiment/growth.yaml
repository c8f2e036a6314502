# @package _global_
name: growth
title: Growth with the number of tiles
draws: 2
sweep:
  num_tiles: [1000, 10000, 100000]
methods: [preconditioned, preconditioned_torch]
baseline: preconditioned
weights: null
beyond_training: true
history: 0
profile: {draws: 2}
figures: [time_vs_sweep]
