# @package _global_
name: runtime
title: Run time against the number of tiles
sweep:
  num_antennas: [4, 12]
  num_tiles: [25, 100, 225, 400]
methods: [refined, preconditioned, apg_random, apg_torch, mm_random, apg_iteration, mm_iteration, mm_dense_iteration]
baseline: mm_random
precision: complex128 # MM needs it, so every method gets it
weights: null
history: 0
figures: [time_vs_sweep]
