"""The exact solver for U and V: arrays in, arrays out. Only `batched` imports a framework."""
