"""The trained diffusion: u = f + div J, where J is a small network's function of nearby differences."""
