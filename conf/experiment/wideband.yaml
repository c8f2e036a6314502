# @package _global_
name: wideband
title: One surface for all subcarriers of a channel with four taps
draws: 20
scenario:
  taps: 4
sweep:
  states: [1, 2, 4, 8, 16, 32]
methods: [phases_per_state, refined, unfolded, first_state, random_irs]
baseline: refined
weights: null
beyond_training: true
history: 0
axis_labels:
  states: Subcarriers $S$
figures: [rate_vs_sweep]
