"""Two loops: `computed` for objectives that can be computed, and `sampled` for those on draws."""
