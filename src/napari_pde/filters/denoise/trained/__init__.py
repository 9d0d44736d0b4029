"""Run the trained diffusion: u = f + div J, where a small network computes J from nearby differences."""
