"""What `CDL` inherits: everything but its layers, its loss and `fit`."""
