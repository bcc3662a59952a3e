"""Where is each parameter used? Reads jaxprs, and does no linear algebra."""
