from types import SimpleNamespace

import pytest

from loco_hf import LoCoConfig, LoCoError
from loco_hf.codec import select_backend
from loco_hf.codec.verify import check_kernels
from tests.codec.sender import CPU


class Changed(SimpleNamespace):
    __hash__ = object.__hash__


def numba_with(**changes):
    return Changed(**{**vars(select_backend("numba", CPU)), **changes})


@pytest.mark.parametrize("block_size", [1, 13, 64, 4096])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"bits": 1},
        {"bits": 2, "error_bits": 4},
        {"scale": 4.0, "weight_bits": 8},
        {"bits": 16, "weight_bits": 4},
    ],
)
def test_sound_kernels_pass_and_ones_that_are_off_by_one_do_not(settings, block_size):
    config, sound = LoCoConfig(block_size=block_size, **settings), numba_with()
    check_kernels(sound, config, CPU)

    def decode(messages, segments, wire, out, **options):
        sound.decode(messages, segments, wire, out, **options)
        out.copy_(out.roll(1))

    with pytest.raises(LoCoError, match=r"disagree with the reference on cpu, in torch\.float32"):
        check_kernels(numba_with(decode=decode), config, CPU)


def test_a_decoder_that_overwrites_the_own_share_does_not_pass():
    def decode(*arguments, accumulate=False, **options):
        numba_with().decode(*arguments, **options)

    with pytest.raises(LoCoError, match="added to the own share"):
        check_kernels(numba_with(decode=decode), LoCoConfig(), CPU)


def test_kernels_that_cannot_start_are_explained():
    def encode(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    with pytest.raises(LoCoError, match=r"cannot run on cpu: Failed to find C compiler\..*gcc"):
        check_kernels(numba_with(encode=encode), LoCoConfig(), CPU)
