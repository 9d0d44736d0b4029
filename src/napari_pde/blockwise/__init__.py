"""Running one job into a file, a block at a time: resumable, on threads or a cluster."""
