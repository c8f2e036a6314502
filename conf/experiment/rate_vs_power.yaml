# @package _global_
name: rate_vs_power
title: Rate against transmit power
sweep:
  num_antennas: [4, 12]
  power_dbm: [10, 15, 20, 25, 30]
methods: [refined, preconditioned, unfolded, unfolded_deep, apg, apg_random, mm_random]
baseline: mm_random
weights: null
history: 0
figures: [rate_vs_sweep]
