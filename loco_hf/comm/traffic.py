"""Counting the bytes that a rank sends between nodes, and what it would send without LoCo."""

import threading


class Traffic:
    """This rank's byte counts since training began.

    Under the flat topology every other rank counts as another node.

    Attributes:
        sent: What LoCo's own exchanges have sent.
        bf16: What those exchanges replace: the gradients in bf16, and the weight gathers as the wrapper makes them.
        total: All that was sent. It includes the weight gathers that LoCo leaves uncompressed.
        total_without_loco: All that the wrapper asked to send, in its own dtypes.
    """

    def __init__(self) -> None:
        self.sent = self.bf16 = self.total = self.total_without_loco = 0
        # On CPU, exchanges also run on background threads.
        self._lock = threading.Lock()

    def add(self, sent: int, gradient_values: int = 0) -> None:
        """Count one of LoCo's own messages, which carries `gradient_values` values of a gradient."""
        with self._lock:
            self.sent += sent
            self.total += sent
            self.bf16 += 2 * gradient_values

    def add_requested_reduce(self, size: int) -> None:
        """Count the bytes of a reduce that the wrapper asked for, and that LoCo has taken over."""
        with self._lock:
            self.total_without_loco += size

    def add_compressed_gather(self, size: int) -> None:
        """Count the bytes of a weight gather that the wrapper asked for, and that `weight_bits` has taken over."""
        with self._lock:
            self.bf16 += size
            self.total_without_loco += size

    def add_uncompressed(self, size: int) -> None:
        """Count the bytes of a collective that is the same with and without LoCo."""
        with self._lock:
            self.total += size
            self.total_without_loco += size

    @property
    def compression_ratio(self) -> float:
        """How many times smaller LoCo's own exchanges are than those that they replace."""
        return self.bf16 / self.sent if self.sent else 1.0

    @property
    def fraction_saved(self) -> float:
        """The fraction of all traffic that LoCo has saved."""
        return 1 - self.total / self.total_without_loco if self.total_without_loco else 0.0
