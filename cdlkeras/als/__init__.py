"""The exact solver for U and V: tensors in, tensors out, no Keras."""
