from tests.workers import ON_GPU

# The simulated GPU stands on CPU tensors and gloo.
collect_ignore_glob = ["test_*.py"] if ON_GPU else []
