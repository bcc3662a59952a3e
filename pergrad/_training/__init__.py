"""Built on the transforms: importance sampling and the noise scale."""
