"""Describe what is to be done to an image as steps, and adapt those to each volume that they are run on."""
