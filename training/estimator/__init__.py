"""Train the network that estimates an image's noise."""
