"""Linear maps, factorisations, null spaces and whitening. Nothing here knows of a model."""
