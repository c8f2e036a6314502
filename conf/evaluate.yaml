defaults:
  - common
  - presets
  - _self_
  - experiment: null
  - optional user: file
  - override hydra/job_logging: none

name: comparison
title: Methods on the same channels
output_dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}
redraw: null # a results folder to draw again, or a list of them to merge
parts: {} # other experiments to run and report together, each with its overrides

draws: null # 100 synthetic ones, or all of a file
chunk_size: null # instances in memory at once; chosen from their size by default
data:
  split: auto # test for weights trained on this file, and otherwise all

methods: # names from presets.yaml
  - refined
  - preconditioned
  - unfolded
  - unfolded_untrained
  - apg
  - apg_20
  - mm
  - apg_random
  - mm_random
  - random_irs
  - no_irs
custom: {} # your own methods, by _target_
weights: latest # one more row: a file, the newest run under outputs/train, or null
baseline: apg # differences and speed-ups are against it

# For every method that does not set them itself:
start: informed
backend: auto
precision: auto # complex64, or that of the file
threads: null # all that torch would use
phase_bits: null
max_iterations: null

sweep: {} # lists of values: scenario fields, start, phase_bits, estimation_error, max_iterations
history: 20 # iterations in the curves
figures: [rate_vs_sweep, rate_vs_time, rate_vs_layers, distribution, learned_steps]
save_solutions: null # mat or npz
profile:
  draws: 0 # if above 0, measure latency over so many, and memory, in new processes
  compile: false # also time the first call with no kernels cached

hydra:
  callbacks:
    merge:
      _target_: unfold_irs.cli.evaluate.MergeJobs
