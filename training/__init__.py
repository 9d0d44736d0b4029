"""Makes the weights of the trained diffusion from seeded, generated images alone. Run `make train`."""
