"""The model as a PyTensor graph, which is its definition. The other forms are tested against it."""
