"""The network: which layers it has, encoding all items with it, and pre-training it."""
