# @package _global_
name: speed
title: Speed, ablations and growth
parts:
  backends: []
  slow_backends: []
  training_speed: []
  cone_programs: []
  ablations: []
  growth: []
  growth_users: []
  growth_antennas: []
  growth_groups: []
  thousand_users: []
  many_groups: []
