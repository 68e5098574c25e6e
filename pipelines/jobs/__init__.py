"""The jobs. Each takes typed options and a listener, and returns its outcome."""
