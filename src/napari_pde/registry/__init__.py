"""Register filters, check their parameters, and resolve a call into a job."""
