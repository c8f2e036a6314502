"""Label-free training with Lightning."""
