"""Where is each parameter used? Reads and replays jaxprs, and does no linear algebra."""
