"""Our own method: its step, settings, layer, starts and multi-start."""
