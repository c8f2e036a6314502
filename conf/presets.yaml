# The rows that `methods` chooses from. Beside label, the keys are arguments of solve().
presets:
  refined: {solver: refined, label: Refined}
  preconditioned: {solver: preconditioned, label: Preconditioned}
  unfolded: {solver: unfolded, label: Unfolded}
  unfolded_untrained:
    solver: unfolded
    label: Unfolded, untrained
    untrained: {layer: scaled} # the schedule that train.py begins with
  unfolded_deep: {solver: unfolded_deep, label: "Unfolded, deep"}
  apg: {solver: apg, label: APG}
  apg_20: {solver: apg, label: "APG, 20 iterations", max_iterations: 20}
  apg_20_tuned: {solver: apg, label: "APG, 20 iterations, tuned tau", max_iterations: 20, tau: 3.0} # the best of 1, 2, 3, 5 and 10 on validation draws
  apg_random: {solver: apg, label: "APG, random start", start: random}
  mm: {solver: mm, label: MM}
  mm_random: {solver: mm, label: "MM, random start", start: random}
  random_irs: {solver: random_irs, label: Random phases}
  no_irs: {solver: no_irs, label: No surface}

  socp: {solver: socp, label: SOCP, threads: 1, chunk_size: 1, requires: cvxpy} # seconds for each instance
  search: {solver: refined, label: "Search, 1,000 starts", num_starts: 1000}

  refined_rounded: {solver: refined, label: "Refined, rounded", quantiser: round}
  refined_continuous: {solver: refined, label: "Refined, continuous", phase_bits: null}

  # With states: the bound that no surface can reach, and the usual shortcut.
  phases_per_state: {solver: refined, label: "Phases for each state (a bound)", ignores: states}
  first_state:
    _target_: unfold_irs.evaluation.first_state.first_state_phases
    label: Phases of the first state

  refined_torch: {solver: refined, label: "Refined, torch", backend: torch}
  preconditioned_torch: {solver: preconditioned, label: "Preconditioned, torch", backend: torch}
  unfolded_torch: {solver: unfolded, label: "Unfolded, torch", backend: torch}
  apg_torch: {solver: apg, label: "APG, random start, torch", start: random, backend: torch}
  mm_torch: {solver: mm, label: "MM, random start, torch", start: random, backend: torch}
  random_irs_torch: {solver: random_irs, label: "Random phases, torch", backend: torch}
  no_irs_torch: {solver: no_irs, label: "No surface, torch", backend: torch}
  numpy_apg:
    _target_: unfold_irs.evaluation.baselines.numpy_apg
    label: APG, random start, NumPy
    start: random
    backend: numpy
    threads: 1
    sum_only: true
  pymanopt_cg:
    _target_: unfold_irs.evaluation.baselines.pymanopt_cg
    label: Pymanopt CG
    backend: numpy
    threads: 1
    sum_only: true
    requires: pymanopt

  # Cut short, to time one iteration of each on one backend. Dense MM has no kernel.
  apg_compiled_iteration:
    solver: apg
    label: APG, first 50 iterations
    start: random
    max_iterations: 50
    tolerance: 0
    timing_only: true
  mm_compiled_iteration:
    solver: mm
    label: MM, linear, first 50 iterations
    start: random
    max_iterations: 50
    tolerance: 0
    timing_only: true
  apg_iteration:
    solver: apg
    label: APG, torch, first 50 iterations
    start: random
    backend: torch
    max_iterations: 50
    tolerance: 0
    timing_only: true
  mm_iteration:
    solver: mm
    label: MM, linear, torch, first 50 iterations
    start: random
    backend: torch
    max_iterations: 50
    tolerance: 0
    timing_only: true
  mm_dense_iteration:
    solver: mm
    label: MM, dense, first 2 iterations
    start: random
    backend: torch
    dense: true
    max_iterations: 2
    tolerance: 0
    timing_only: true

  # Ablations: each leaves out the informed start, the other starts, the extra noise or learning.
  start_only: {_target_: unfold_irs.initial_point, label: Informed start alone, start: informed, backend: numba}
  apg_20_random: {solver: apg, label: "APG, 20 iterations, random start", max_iterations: 20, start: random}
  unfolded_untrained_no_noise:
    solver: unfolded
    label: Unfolded, untrained, no extra noise
    untrained: {layer: scaled, tau: 3.0, extra_noise: 0.0}
  unfolded_steps: {solver: unfolded, label: "Unfolded, learned steps alone", weights: unfolded_steps}
  unfolded_random: {solver: unfolded, label: "Unfolded, random start", start: random}
  preconditioned_random: {solver: preconditioned, label: "Preconditioned, random start", start: random}
  preconditioned_single: {solver: preconditioned, label: "Preconditioned, one start", num_starts: 1}
  preconditioned_untrained:
    solver: preconditioned
    label: Preconditioned, untrained
    untrained: {layer: preconditioned, adaptive: true}
