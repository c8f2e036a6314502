"""Run records and result chunks."""
