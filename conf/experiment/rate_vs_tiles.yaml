# @package _global_
name: rate_vs_tiles
title: Rate against the number of tiles
sweep:
  num_antennas: [4, 12]
  num_tiles: [25, 100, 225, 400]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, apg_random, mm_random]
baseline: mm_random
weights: null
beyond_training: true
history: 0
figures: [rate_vs_sweep]
