# @package _global_
name: power_vs_target
title: The least power for a target rate, three groups of three
objective: min_power
draws: 50
scenario:
  group_sizes: [3, 3, 3]
sweep:
  min_rate: [0.5, 1, 1.5, 2, 2.5, 3]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, no_irs]
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep, feasible_vs_sweep]
