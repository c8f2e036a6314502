"""`code_hashes`."""

from unfold_irs.evaluation.code_hashes import PACKAGE, source_digests

__all__ = ["PACKAGE", "source_digests"]
