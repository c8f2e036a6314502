"""Our own method: its step, features, settings, layer, subsets and race."""
