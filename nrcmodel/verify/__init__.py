"""One check of an answer against the model, whichever engine gave it."""
