# Shared by train.yaml and evaluate.yaml. docs/configuration.md explains every key.
defaults:
  - _self_

seed: 0
config: null # a YAML file of your own, applied before the command line
estimation_error: 0.0 # normalised mean squared error of the channel estimates
outage: null # with estimation_error: optimise the rates that hold for all but this share of the errors
states: null # so many subcarriers or fading states share a draw's phases; F is a file's F axis; null is 1, or a saved problem's own
objective: null # sum, max_min, min_power or a function such as mine.utility; null is sum, or a saved problem's own
min_rate: null # bit/s/Hz: a number, or one for each group
feasible_set: null # a FeasibleSet of your own, such as mine.PerAntenna

channels: null # a channel model of your own in place of the scenario, such as mine.draw; set its keys as channels.KEY

pilots: # the methods see only what uplink pilots reveal of the channels
  length: null # a multiple of the number of users
  power_dbm: null # of each user; the transmit power by default
  prior_draws: null # the training draws from which the linear estimator learns; 4,000 by default

scenario: # the fields of unfold_irs.Scenario, at the paper's values
  num_antennas: 4
  num_tiles: null # 100, unless surface_shape is given
  group_sizes: [2, 2]
  power_dbm: 30.0
  weights: null
  surface_shape: null
  tx_position_m: [0.0, 20.0, 10.0]
  irs_position_m: [30.0, 0.0, 5.0]
  user_centre_m: [350.0, 50.0, 2.0]
  user_radius_m: 20.0
  carrier_hz: 2.0e+9
  bandwidth_hz: 10.0e+6
  noise_dbm_per_hz: -174.0
  rician_direct: 1.0
  rician_tx_irs: 1.0
  rician_irs_user: 1.0
  path_loss_exponent: 3.0
  direct_blocked: false
  direct_loss_db: 0.0
  tx_gain: 2.0
  rx_gain: 2.0
  taps: null # with states: null draws new fading for each, a number makes them subcarriers

data: # your channels in place of the scenario's: the arguments of unfold_irs.load_problem
  path: null
  names: {}
  axes: {}
  conjugate: []
  direct_row: null
  noise_power: null
  noise_dbm: null
  power: null
  power_dbm: null
  groups: null
  group_sizes: null
  weights: null
  max_bytes: null
  held_out: 0.15 # the share kept for validation, and again for test

hydra: # Hydra writes nothing itself, so a folder that holds another run stays untouched
  output_subdir: null
  job_logging:
    root:
      level: WARNING
  hydra_logging: # of a multirun: Hydra's own lines, and not those of every library
    root:
      level: WARNING
    loggers:
      hydra: {level: INFO}
      hydra_plugins: {level: INFO}
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: job_${hydra.job.num}
