"""Taking a call apart: parameters, examples, keys and framework objects."""
