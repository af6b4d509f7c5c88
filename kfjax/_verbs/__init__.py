"""The verbs: check shapes, lay out the batch, pick a kernel, wrap the result."""
