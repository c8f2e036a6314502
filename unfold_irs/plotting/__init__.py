"""Pictures of one answer. Matplotlib is loaded when the first is drawn."""
