"""The compressed exchange of gradients and weights between ranks. It knows nothing of any wrapper."""
