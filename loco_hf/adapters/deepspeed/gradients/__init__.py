"""Each stage's call that averages a bucket. Streams and accumulation stay DeepSpeed's."""
