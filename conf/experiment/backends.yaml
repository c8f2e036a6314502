# @package _global_
name: backends
title: Every method against the NumPy baseline
draws: 50
methods:
  - numpy_apg
  - refined
  - preconditioned
  - preconditioned_torch
  - unfolded
  - unfolded_torch
  - unfolded_deep
  - apg
  - apg_random
  - mm_random
  - random_irs
  - no_irs
baseline: numpy_apg
weights: null
history: 0
profile: {draws: 20, compile: [preconditioned], arithmetic: true}
figures: [rate_vs_time]
figure_methods: all
