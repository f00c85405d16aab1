"""What Prometheus scrapes: the sketches, and the service's own metrics."""
