# @package _global_
name: speed
title: Speed, ablations and growth
parts:
  backends: []
  ablations: []
  growth: []
  many_groups: []
