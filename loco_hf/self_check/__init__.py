"""The self-check, which compares a sample of the averaged gradients and gathered weights with their exact values.

A checked step has these phases:

1. `windows.py` picks the same few entries of each parameter on every rank.
2. The wrapper's adapter records those entries before and after the exchange, in a `GradientSample` and, with
   `weight_bits`, a `WeightSample`.
3. When backward ends, torch's own all-reduce gives the exact values, and each rank compares its results with them.
4. `verdict.py` brings the ranks to one verdict, on the device.
5. Before the optimizer steps, the host reads the verdict, and raises if there is a fault.

`schedule.py` decides which steps are checked, and drives these phases. The check sees only each parameter's own
tensors. It knows nothing of the adapters' buffers, layouts or factors, since those are what it checks.
"""
