"""The filters: a file for each family, with its public function, scheme and kernels."""
