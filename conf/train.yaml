defaults:
  - common
  - _self_
  - model: unfolded
  - optional user: file
  - override hydra/job_logging: none

output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}
threads: 1 # of torch, in each process; the tensors are too small to gain from more

trainer: # arguments of lightning.Trainer
  logger: null # tensorboard; or csv, false, a _target_, or a list of these
  callbacks: null # early_stopping, a _target_, or a list of these
  accelerator: cpu
  devices: 1
  strategy: auto
  num_nodes: 1
  precision: 32-true
  log_every_n_steps: 10
  num_sanity_val_steps: -1 # all of the validation, for the untrained score
  enable_model_summary: false
