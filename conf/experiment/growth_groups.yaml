# @package _global_
name: growth_groups
title: Growth with the number of groups, of two users each
draws: 10
scenario:
  num_antennas: 16
sweep:
  group_sizes: [[2, 2], [2, 2, 2, 2, 2, 2], [2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2]]
methods: [preconditioned]
baseline: preconditioned
weights: null
beyond_training: true
history: 0
profile: {draws: 2}
figures: [time_vs_sweep, memory_vs_sweep]
