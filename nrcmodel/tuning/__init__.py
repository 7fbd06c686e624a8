"""Many solves over one Parameter: paths, and choosing a weight from the data."""
