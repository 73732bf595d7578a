"""The t-SVD papers' loops as printed, with a full SVD of each slice of the half spectrum."""

import torch


def _map_spectrum(x, function):
    u, s, vh = torch.linalg.svd(torch.fft.rfft(x).permute(2, 0, 1), full_matrices=False)
    s = function(s)
    rank = int((s > 0).sum(1).max())
    slices = (u[:, :, :rank] * s[:, None, :rank]) @ vh[:, :rank]
    return torch.fft.irfft(slices.permute(1, 2, 0), n=x.shape[2])


def hard_thresholding(y, mask, rank, good_enough, *, step):
    """ISTHT with a fixed step, stopped at the first step that is good enough."""
    x = torch.zeros_like(y)
    for _ in range(500):
        x = _map_spectrum(
            x + step * mask * (y - x), lambda s: s * (torch.arange(s.shape[1]) < rank)
        )
        if good_enough(x):
            break
    return x


def admm(x, good_enough, *, first_mu, growth):
    """Lu et al.'s ADMM. `first_mu` is in units of 1 / ‖X‖₂."""
    weight = (max(x.shape[:2]) * x.shape[2]) ** -0.5
    mu = first_mu / float(torch.linalg.svdvals(torch.fft.rfft(x).permute(2, 0, 1)).max())
    sparse, dual = torch.zeros_like(x), torch.zeros_like(x)
    for _ in range(500):
        low_rank = _map_spectrum(x - sparse + dual / mu, lambda s, mu=mu: (s - 1 / mu).clamp_min(0))
        sparse = torch.nn.functional.softshrink(x - low_rank + dual / mu, weight / mu)
        dual += mu * (x - low_rank - sparse)
        mu *= growth
        if good_enough(low_rank):
            break
    return low_rank
