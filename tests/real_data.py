"""Other people's data, read in place, and how it is corrupted and scored."""

import itertools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import torch
from PIL import Image

from torch_trpca.io._readers import open_frames

DATA = Path(os.environ.get("TRPCA_DATA", Path(__file__).parents[2] / "shared" / "data"))
KODAK = ("kodim01.png", "kodim06.png", "kodim08.png", "kodim23.png")
VIDEOS = ("highway", "office", "traffic", "caviar2", "cavignal")
SHORT_VIDEOS = ("birds", "boats", "freeway", "ocean", "peds", "zodiac")
MOVING_CAMERAS = ("cyclists", "hockey", "surfers")


def _stack(folder, mode, frames):
    paths = sorted(folder.iterdir())[frames]
    images = [np.asarray(Image.open(path).convert(mode)) for path in paths]
    return torch.from_numpy(np.stack(images))


def video_folder(name):
    return DATA / ("labelled_video" if name in VIDEOS else "hard_video") / name


def labelled_video(name, frames=slice(None)):
    """Frames `(T, H, W, 3)` and labels `(T, H, W)`, both uint8."""
    folder = video_folder(name)
    return _stack(folder / "input", "RGB", frames), _stack(folder / "groundtruth", "L", frames)


def f_measure(mask, labels):
    """255 is foreground, 0 and 50 are background, and other labels are not scored."""
    mask = torch.as_tensor(mask)
    foreground, background = labels == 255, (labels == 0) | (labels == 50)
    hits = int((mask & foreground).count_nonzero())
    wrong = int((mask & background).count_nonzero()) + int(foreground.count_nonzero()) - hits
    return 2 * hits / (2 * hits + wrong)


def picture(name):
    """`(H, W, 3)` in [0, 1]."""
    return torch.from_numpy(np.array(Image.open(DATA / "images" / name).convert("RGB"))) / 255


def clip(name, start=0, length=50):
    """`(T, H, W, 3)` in [0, 1]."""
    frames = itertools.islice(open_frames(DATA / "video" / name), start, start + length)
    return torch.from_numpy(np.stack(list(frames))) / 255


def yale_faces():
    """`(64, H, W)` in [0, 1]."""
    return torch.from_numpy(np.load(DATA / "tensors" / "yale_faces.npy")).permute(2, 0, 1) / 255


def indian_pines(seed=0):
    """x, mask, clean: a tenth of the entries are set to the cube's least or greatest value."""
    clean = np.ascontiguousarray(np.load(DATA / "tensors" / "indian_pines.npy"), np.float32)
    rng = np.random.default_rng(seed)
    impulses = np.where(rng.random(clean.shape) < 0.5, clean.min(), clean.max())
    return np.where(rng.random(clean.shape) < 0.1, impulses, clean), None, clean


def hangzhou_metro(seed=0):
    """x, mask, clean: 40% hidden, 5% replaced by uniform counts. In clean, 0 means unknown."""
    counts = scipy.io.loadmat(DATA / "tensors" / "hangzhou_metro.mat")["tensor"]
    clean = np.ascontiguousarray(counts, np.float32)
    rng = np.random.default_rng(seed)
    mask = (rng.random(clean.shape) >= 0.4) & (clean > 0)
    junk = rng.uniform(0, clean.max(), clean.shape).astype(np.float32)
    return np.where(rng.random(clean.shape) < 0.05, junk, clean) * mask, mask, clean


def error_on_known(found, clean):
    known = np.nan_to_num(clean) != 0
    return float(np.linalg.norm((np.asarray(found) - clean)[known]) / np.linalg.norm(clean[known]))


def network(name):
    """`A`, `names` and, but for the statisticians, `labels`."""
    return dict(np.load(DATA / "networks" / f"{name}.npz"))


def _peak(rng, shape):
    curves = [np.exp(-((5 * (np.arange(d) / d - rng.random())) ** 2)) for d in shape]
    return np.einsum("i,j,k->ijk", *curves)


# From a generator, a sample and the deviation of all samples: the sample as it was spoilt.
FAULTS = {
    "spikes": lambda rng, x, size: (
        x + 3 * size * rng.choice([-1, 0, 1], x.shape, p=[0.05, 0.9, 0.05])
    ),
    "noise": lambda rng, x, size: x + 0.3 * np.nanstd(x) * rng.normal(size=x.shape),
    "shuffled": lambda rng, x, size: rng.permutation(x.ravel()).reshape(x.shape),
    "a foreign peak": lambda rng, x, size: x + 2 * np.nanstd(x) * _peak(rng, x.shape),
    "backward in time": lambda rng, x, size: x[..., ::-1].copy(),
    "dead half way": lambda rng, x, size: x * (np.arange(x.shape[-1]) < x.shape[-1] / 2),
    "an offset": lambda rng, x, size: x + size,
}


def kinetic(fault, seed=0):
    """Fluorescence of 64 samples, with NaN where it is missing, and which three were spoilt."""
    x, rng = np.load(DATA / "tensors" / "kinetic.npz")["x"], np.random.default_rng(seed)
    spoilt, size = rng.choice(len(x), 3, replace=False), np.nanstd(x)
    for sample in spoilt:
        x[sample] = FAULTS[fault](rng, x[sample], size)
    return x, spoilt


def counts(name):
    """With NaN for the zeros, which stand for missing counts."""
    x = scipy.io.loadmat(DATA / "tensors" / f"{name}.mat")["tensor"].astype(np.float32)
    return np.where(x == 0, np.nan, x)


def _spiked(clean, seed):
    """x, mask, clean: 20% hidden, 5% replaced by uniform values. In clean, NaN means unknown."""
    rng, clean = np.random.default_rng(seed), np.ascontiguousarray(clean, np.float32)
    junk = rng.uniform(np.nanmin(clean), np.nanmax(clean), clean.shape).astype(np.float32)
    mask = (rng.random(clean.shape) >= 0.2) & ~np.isnan(clean)
    return np.where(mask, np.where(rng.random(clean.shape) < 0.05, junk, clean), 0), mask, clean


def fluorescence(seed=0):
    return _spiked(np.load(DATA / "tensors" / "kinetic.npz")["x"], seed)


def birmingham_parking(seed=0):
    return _spiked(counts("birmingham_parking"), seed)


def cell_responses(seed=0):
    return _spiked(np.load(DATA / "tensors" / "il2.npy"), seed)


def scene(name):
    """A hyperspectral cube, `(H, W, bands)`, with each band from 0 to 1."""
    folder = "cubes" if name == "jasper" else "anomalies"
    x = np.load(DATA / folder / f"{name}.npz")["x"].astype(np.float32)
    return (x - x.min((0, 1))) / np.ptp(x, axis=(0, 1))


def with_mixed_noise(clean, stripes, seed):
    """Each band gets noise of up to 0.075 and up to 15% impulses, and perhaps bad columns."""
    rng, (_, width, bands) = np.random.default_rng(seed), clean.shape
    x = (clean + rng.uniform(0, 0.075, bands) * rng.standard_normal(clean.shape)).clip(0, 1)
    hit = rng.random(x.shape) < rng.uniform(0, 0.15, bands)
    x[hit] = rng.integers(2, size=hit.sum())

    def columns():  # 5 to 15% of those in a third of the bands
        shares = rng.uniform(0.05, 0.15, bands) * (rng.permutation(bands) < bands // 3)
        return stripes & (rng.random((width, bands)) < shares)

    return ((x + columns() * rng.uniform(-0.25, 0.25, (width, bands))) * ~columns()).astype("f4")


def band_psnr(found, clean):
    return float(np.mean(-10 * np.log10(np.square(np.asarray(found) - clean).mean((0, 1)))))


def mri(seed=0):
    """x, mask, clean: a quarter of the voxels are raised by up to two deviations."""
    clean = np.load(DATA / "cubes" / "mri.npz")["x"].astype(np.float32)
    rng = np.random.default_rng(seed)
    raised = (rng.random(clean.shape) < 0.25) * rng.uniform(0, 2 * clean.std(), clean.shape)
    return (clean + raised).astype(np.float32), None, clean


def agreement(x, first, second):
    """How many uncertainties two results' L lie apart, and the share of outliers that both have."""
    (low, sparse), (other, others) = (map(np.asarray, r.split(x)) for r in (first, second))
    distance = np.sqrt(np.mean(np.square(low - other))) / low.std() / first.uncertainty
    most = max(np.count_nonzero(sparse), np.count_nonzero(others))
    return distance, np.count_nonzero((sparse != 0) & (others != 0)) / most


class Gappy(NamedTuple):
    """x has NaN for gaps. Each of `kinds` marks some whose truth is known."""

    x: np.ndarray
    truth: np.ndarray
    kinds: list
    unit: np.ndarray | float = 1.0
    power: int = 2

    def errors(self, filled):
        sizes = np.abs((filled - self.truth) / self.unit) ** self.power
        return [float(sizes[kind].mean() ** (1 / self.power)) for kind in self.kinds]


def gappy(name):
    """A series or a field, with the gaps and the score that its source uses."""
    data = np.load(next(DATA.glob(f"*/{name}.npz")))
    truth = data["x"]
    if name == "air_quality":
        kinds = [data["kind"] == kind for kind in (1, 2, 3)]
        return Gappy(np.where(data["kind"] > 0, np.nan, truth), truth, kinds, np.nanstd(truth, 0))
    x = data["given"] if "given" in data else np.where(data["hidden"], np.nan, truth)
    if name == "aqi36":
        return Gappy(x, truth, [data["hidden"] & data["test_rows"][:, None]], power=1)
    return Gappy(x, truth, [np.isnan(x) & (np.nan_to_num(truth) != 0)])


def shuffled_table(table, dirty, seed):
    """With a fifth of it hidden, and if `dirty` with 3% of it off by eight deviations."""
    rng = np.random.default_rng(seed)
    truth, unit = rng.permutation(table), table.std(0) + 1e-12
    hidden = rng.random(truth.shape) < 0.2
    gross = (rng.random(truth.shape) < 0.03) * rng.choice([-8, 8], truth.shape) * unit
    return Gappy(np.where(hidden, np.nan, truth + dirty * gross), truth, [hidden], unit)
