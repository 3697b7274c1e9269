"""Items' pictures: reading their files, and embedding them with a pre-trained model."""
