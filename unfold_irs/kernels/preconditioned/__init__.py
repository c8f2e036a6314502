"""Twins of `unfold_irs.preconditioned`."""
