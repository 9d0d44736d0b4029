"""Define the filters: a file or a folder for each family, with its public function, scheme and kernels."""
