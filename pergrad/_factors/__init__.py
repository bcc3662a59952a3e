"""What is a parameter's per-example norm, and its weighted sum? Linear algebra that reads no jaxpr."""
