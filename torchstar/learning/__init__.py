"""Training the networks. Only `torchstar train` imports Lightning, which takes seconds."""
