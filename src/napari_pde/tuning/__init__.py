"""What is measured on an image to choose parameters for it."""
