"""What requests and replies hold, and the OpenAPI document that says so."""
