"""Broadcasting over the members of a batch."""

from torch import Tensor


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per member, `(b,)`, to broadcast against `(b, …)`."""
    return values.view(-1, *[1] * (like.ndim - 1))
