"""Qt parts and threads that know nothing of any one filter."""
