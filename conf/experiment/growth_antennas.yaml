# @package _global_
name: growth_antennas
title: Growth with the number of antennas
draws: 10
sweep:
  num_antennas: [4, 16, 64]
methods: [preconditioned]
baseline: preconditioned
weights: null
beyond_training: true
history: 0
profile: {draws: 2}
figures: [time_vs_sweep, memory_vs_sweep]
