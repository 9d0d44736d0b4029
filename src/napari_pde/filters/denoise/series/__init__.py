"""Denoise the frames of a series together: local PCA along time, and then the trained diffusion."""
