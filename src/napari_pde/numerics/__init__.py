"""Stencils and kernels that several filters share."""
