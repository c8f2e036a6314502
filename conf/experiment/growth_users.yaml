# @package _global_
name: growth_users
title: Growth with the number of users, in four groups
draws: 10
scenario:
  num_antennas: 8
sweep:
  group_sizes: [[8, 8, 8, 8], [25, 25, 25, 25], [80, 80, 80, 80]]
methods: [preconditioned]
baseline: preconditioned
weights: null
beyond_training: true
history: 0
profile: {draws: 2}
figures: [time_vs_sweep, memory_vs_sweep]
