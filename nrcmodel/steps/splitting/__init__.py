"""The step for large models that needs only products with their linear maps."""
