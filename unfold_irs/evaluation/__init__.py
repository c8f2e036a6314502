"""The harness: run methods on the same draws, check them, and report."""
