"""Label-free training with Lightning."""

#: Files in a run's folder.
RECORD, WEIGHTS = "train_config.yaml", "weights.safetensors"
