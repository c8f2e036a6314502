# @package _global_
name: hard_cases
title: Hard cases against a long search
draws: 3
cases: # line of sight is a Rician factor of 100 on every link
  N 1, M 100, 1 x 4 users, 30 dBm:
    {num_antennas: 1, num_tiles: 100, group_sizes: [4], power_dbm: 30}
  N 1, M 256, 2 x 2 users, 50 dBm:
    {num_antennas: 1, num_tiles: 256, group_sizes: [2, 2], power_dbm: 50}
  N 1, M 64, 4 x 1 users, 10 dBm:
    {num_antennas: 1, num_tiles: 64, group_sizes: [1, 1, 1, 1], power_dbm: 10}
  N 2, M 400, 2 x 3 users, 50 dBm:
    {num_antennas: 2, num_tiles: 400, group_sizes: [3, 3], power_dbm: 50}
  N 2, M 100, 3 x 2 users, 60 dBm:
    {num_antennas: 2, num_tiles: 100, group_sizes: [2, 2, 2], power_dbm: 60}
  N 2, M 256, 2 x 2 users, 40 dBm, blocked:
    {num_antennas: 2, num_tiles: 256, group_sizes: [2, 2], power_dbm: 40, direct_blocked: true}
  N 2, M 100, 2 x 2 users, 30 dBm, line of sight:
    {<<: &line_of_sight {rician_direct: 100, rician_tx_irs: 100, rician_irs_user: 100},
     num_antennas: 2, num_tiles: 100, group_sizes: [2, 2], power_dbm: 30}
  N 4, M 100, 2 x 2 users, -10 dBm:
    {num_antennas: 4, num_tiles: 100, group_sizes: [2, 2], power_dbm: -10}
  N 4, M 100, 2 x 2 users, 60 dBm:
    {num_antennas: 4, num_tiles: 100, group_sizes: [2, 2], power_dbm: 60}
  N 4, M 100, 3 x 3 users, 30 dBm:
    {num_antennas: 4, num_tiles: 100, group_sizes: [3, 3, 3], power_dbm: 30}
  N 4, M 400, 3 x 3 users, 50 dBm:
    {num_antennas: 4, num_tiles: 400, group_sizes: [3, 3, 3], power_dbm: 50}
  N 4, M 16, 4 x 2 users, 40 dBm:
    {num_antennas: 4, num_tiles: 16, group_sizes: [2, 2, 2, 2], power_dbm: 40}
  N 4, M 100, 16 x 1 users, 30 dBm:
    {num_antennas: 4, num_tiles: 100, group_sizes: [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1], power_dbm: 30}
  N 4, M 256, 2 x 4 users, 40 dBm, line of sight, blocked:
    {<<: *line_of_sight, num_antennas: 4, num_tiles: 256, group_sizes: [4, 4], power_dbm: 40, direct_blocked: true}
  N 8, M 100, 1 x 64 users, 30 dBm:
    {num_antennas: 8, num_tiles: 100, group_sizes: [64], power_dbm: 30}
  N 8, M 100, 1 x 128 users, 0 dBm:
    {num_antennas: 8, num_tiles: 100, group_sizes: [128], power_dbm: 0}
  N 8, M 100, 8 x 2 users, 30 dBm:
    {num_antennas: 8, num_tiles: 100, group_sizes: [2, 2, 2, 2, 2, 2, 2, 2], power_dbm: 30}
  N 8, M 256, 3 x 3 users, 40 dBm, blocked:
    {num_antennas: 8, num_tiles: 256, group_sizes: [3, 3, 3], power_dbm: 40, direct_blocked: true}
  N 8, M 100, 4 x 16 users, 40 dBm:
    {num_antennas: 8, num_tiles: 100, group_sizes: [16, 16, 16, 16], power_dbm: 40}
  N 8, M 100, 4 x 2 users, 50 dBm, line of sight:
    {<<: *line_of_sight, num_antennas: 8, num_tiles: 100, group_sizes: [2, 2, 2, 2], power_dbm: 50}
  N 8, M 144, 6 x 2 users, 10 dBm, blocked:
    {num_antennas: 8, num_tiles: 144, group_sizes: [2, 2, 2, 2, 2, 2], power_dbm: 10, direct_blocked: true}
  N 16, M 100, 16 x 2 users, 30 dBm:
    {num_antennas: 16, num_tiles: 100, group_sizes: [2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2], power_dbm: 30}
  N 16, M 64, 4 x 4 users, 60 dBm:
    {num_antennas: 16, num_tiles: 64, group_sizes: [4, 4, 4, 4], power_dbm: 60}
  N 16, M 100, 2 x 32 users, 20 dBm, line of sight:
    {<<: *line_of_sight, num_antennas: 16, num_tiles: 100, group_sizes: [32, 32], power_dbm: 20}
  N 32, M 100, 8 x 4 users, -10 dBm:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: -10}
  N 32, M 144, 4 x 4 users, 50 dBm, blocked:
    {num_antennas: 32, num_tiles: 144, group_sizes: [4, 4, 4, 4], power_dbm: 50, direct_blocked: true}
  N 64, M 100, 16 x 8 users, 30 dBm:
    {num_antennas: 64, num_tiles: 100, group_sizes: [8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8], power_dbm: 30}
  N 64, M 64, 8 x 2 users, 40 dBm, line of sight:
    {<<: *line_of_sight, num_antennas: 64, num_tiles: 64, group_sizes: [2, 2, 2, 2, 2, 2, 2, 2], power_dbm: 40}
  N 32, M 100, 8 x 4 users, -30 dBm, max-min:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: -30, objective: max_min}
  N 32, M 100, 8 x 4 users, -10 dBm, max-min:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: -10, objective: max_min}
  N 32, M 100, 8 x 4 users, 10 dBm, max-min:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: 10, objective: max_min}
  N 32, M 100, 8 x 4 users, 50 dBm, max-min:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: 50, objective: max_min}
  N 4, M 100, 3 x 3 users, 30 dBm, max-min:
    {num_antennas: 4, num_tiles: 100, group_sizes: [3, 3, 3], power_dbm: 30, objective: max_min}
  N 8, M 100, 4 x 16 users, 15 dBm, max-min:
    {num_antennas: 8, num_tiles: 100, group_sizes: [16, 16, 16, 16], power_dbm: 15, objective: max_min}
  N 32, M 100, 8 x 4 users, -10 dBm, floor 0.015:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: -10, min_rate: 0.015}
  N 4, M 100, 3 x 3 users, 30 dBm, floor 1.5:
    {num_antennas: 4, num_tiles: 100, group_sizes: [3, 3, 3], power_dbm: 30, min_rate: 1.5}
  N 32, M 100, 8 x 4 users, -10 dBm, least power for 0.015:
    {num_antennas: 32, num_tiles: 100, group_sizes: [4, 4, 4, 4, 4, 4, 4, 4], power_dbm: -10, objective: min_power, min_rate: 0.015}
  N 4, M 100, 3 x 3 users, 30 dBm, least power for 1.5:
    {num_antennas: 4, num_tiles: 100, group_sizes: [3, 3, 3], power_dbm: 30, objective: min_power, min_rate: 1.5}
methods: [search, refined, preconditioned]
baseline: search
weights: null
beyond_training: true
history: 0
shares: true
figures: [share_of_baseline]
