"""Provide the stencils and kernels that several filters share."""
