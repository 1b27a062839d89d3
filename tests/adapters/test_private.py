"""A private function is accepted only with the parameters that LoCo calls it with."""

import functools

import pytest

from loco_hf import LoCoError
from loco_hf.adapters.private import require_signature


def opaque(function):
    """Like DeepSpeed's decorators, it hides the signature."""

    def wrapped(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapped


def transparent(function):
    return functools.wraps(function)(opaque(function))


@pytest.mark.parametrize("decorate", [lambda function: function, opaque, transparent])
@pytest.mark.parametrize(
    ("method", "is_accepted"),
    [
        (lambda self, params, dtype: None, True),
        (lambda self, params, dtype, group=None: None, True),
        (lambda self, params, dtype, *more, **options: None, True),
        (lambda self, dtype, params: None, False),
        (lambda self, params: None, False),
        (lambda self, params, dtype, group: None, False),
        (lambda self, params, dtype, *, group: None, False),
    ],
)
def test_a_moved_missing_or_new_required_parameter_is_refused(method, is_accepted, decorate):
    owner = type("Zero", (), {"reduce": decorate(method)})()
    if is_accepted:
        require_signature(owner, "reduce", "params", "dtype")
    else:
        with pytest.raises(LoCoError, match=r"needs `Zero\.reduce\(params, dtype\)`"):
            require_signature(owner, "reduce", "params", "dtype")
