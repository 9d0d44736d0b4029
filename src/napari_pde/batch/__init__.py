"""Run a pipeline on one file or on a whole study."""
