# @package _global_
name: runtime
title: Run time against the number of tiles
sweep:
  num_antennas: [4, 12]
  num_tiles: [25, 100, 225, 400]
methods:
  - refined
  - preconditioned
  - apg_random
  - mm_random
  - apg_compiled_iteration
  - mm_compiled_iteration
  - mm_iteration # on torch, like the dense form
  - mm_dense_iteration
baseline: mm_random
precision: complex128 # MM needs it, so every method gets it
weights: null
history: 0
figures: [time_vs_sweep]
figure_methods: all
