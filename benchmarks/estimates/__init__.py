"""Compile for an accelerator without having one, and price the compiled program."""
