# @package _global_
name: backends
title: Every method on each backend
draws: 50
methods:
  - numpy_apg
  - pymanopt_cg
  - refined
  - refined_torch
  - preconditioned
  - preconditioned_torch
  - unfolded
  - unfolded_torch
  - apg
  - apg_random
  - apg_torch
  - mm_random
  - random_irs
  - random_irs_torch
  - no_irs
  - no_irs_torch
baseline: numpy_apg
weights: null
history: 0
profile: {draws: 20, compile: true}
figures: [rate_vs_time]
