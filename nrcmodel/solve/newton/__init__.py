"""The proximal Newton method for a linear classifier with the GMC penalty."""
