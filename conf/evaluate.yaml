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
chunk_size: null # draws in memory at once; chosen from their size by default
link_gains: null # [direct, tx_irs, irs_user]: Gaussian links of these mean powers, with no geometry
data:
  split: auto # test for weights trained on this file, and otherwise all

methods: # names from presets.yaml. The main one is refined here, and the first of any other list
  - unfolded
  - unfolded_deep
  - unfolded_untrained
  - apg
  - apg_20
  - apg_20_tuned
  - apg_random
  - mm
  - mm_random
  - refined
  - preconditioned
  - random_irs
  - no_irs
custom: {} # your own methods, by _target_
weights: latest # more rows: a file, a list of them, the newest run under outputs/train, or null
layer: null # the layer of those weights, if it is your own, such as mine.Gate
blind_row: true # with outage, one more row: the main method, taking the estimates for exact
recompute: false # true, or a list of methods, to run again what output_dir already has
baseline: apg # differences and speed-ups are against it
score: null # the method whose objective Hydra's sweepers get; by default the one being tuned

# For every method that does not set them itself:
start: informed
backend: auto
precision: auto # complex64, or that of the file
threads: null # all that torch would use
phase_bits: null
max_iterations: null

sweep: {} # lists of values: scenario fields, objective, min_rate, start, phase_bits, max_iterations, estimation_error, outage, states, pilots.length, pilots.power_dbm, channels.KEY
cases: {} # named points, each of which sets several of those at once
history: null # iterations in the curves; by default as many as the deepest network has layers, and 20 at least
figures: [rate_vs_sweep, feasible_vs_sweep, promises_vs_sweep, rate_vs_time, rate_vs_layers, unrolled_settings, distribution, solution]
figure_methods: auto # auto leaves variants out of crowded figures; or all, or a list
axis_labels: {} # your own words, by swept key or quantity, such as num_tiles or objective
shares: false # also show each method as a share of the baseline
beyond_training: false # true: the shipped weights are meant to run beyond their training, which the caption says in place of a note
quoted: null # published figures to print beside the results
save_solutions: null # mat or npz
profile:
  draws: 0 # if above 0, measure latency over so many, and memory, in new processes
  compile: false # true, or a list of methods: also time the first call with no kernels cached
  arithmetic: false # also set a preconditioned layer against the machine's peak arithmetic rate
  training: false # also time forward and backward passes through the layers

hydra:
  callbacks:
    merge:
      _target_: unfold_irs.cli.evaluate.MergeJobs
