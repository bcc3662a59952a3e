"""Rules, coefficients and noise: all that the bound rests on."""
