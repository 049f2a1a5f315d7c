"""Claims about the paper and about a device, each with a prediction and a verdict."""
