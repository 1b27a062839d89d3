"""The self-check: a sample of gradients and gathered weights, against the exact values.

Adapters show it each parameter's own tensors, before and after the exchange. It knows nothing of their buffers,
layouts or factors, since those are what it checks.
"""
