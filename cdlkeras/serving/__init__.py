"""A SavedModel for TensorFlow Serving, and an HTTP server of our own."""
