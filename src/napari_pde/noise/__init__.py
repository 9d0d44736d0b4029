"""Estimate the noise of an image."""
