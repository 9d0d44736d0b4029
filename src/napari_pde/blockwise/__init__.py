"""Run one job into a file, a block at a time: resumably, on threads or on a cluster."""
