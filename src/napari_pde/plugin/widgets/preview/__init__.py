"""The live preview filters only the part of the image that is on screen."""
