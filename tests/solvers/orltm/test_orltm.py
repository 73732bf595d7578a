import io

import pytest
import torch

from tests.problems import random_mask, random_stream, relative_error
from torch_trpca import ORLTM
from torch_trpca.datasets import planted_stream

X, TRUTH = random_stream(260)


def streamed(model, x, length, mask=None):
    masks = [None] * len(x) if mask is None else mask.split(length)
    parts = [model(chunk, mask=m) for chunk, m in zip(x.split(length), masks)]
    return [torch.cat(part) for part in zip(*parts)]


def same_state(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


@pytest.fixture(scope="module")
def learned():
    model = ORLTM(3)
    model(X[:200])
    return model.state_dict()


@pytest.fixture
def model(learned):
    model = ORLTM(3)
    model.load_state_dict(learned)
    return model


def test_the_papers_table(device):
    x, truth = planted_stream(1000)
    low_rank, _ = ORLTM(3)(x.to(device))
    assert low_rank.device.type == device.type
    for length, most in [(100, 0.067), (500, 0.033), (1000, 0.024)]:
        assert relative_error(low_rank[:length], truth[:length]) < most
    x, truth = planted_stream(1000, varying=True)
    assert relative_error(ORLTM(3)(x.to(device))[0], truth) < 0.08


@pytest.mark.parametrize(("rank", "shape"), [(3, (150,)), (8, (12, 15)), (3, (4, 5, 3, 3))])
def test_exact_recovery_at_any_order_and_with_spare_rank(rank, shape):
    x, truth = random_stream(200, shape, noise=0)
    low_rank, sparse = ORLTM(rank)(x)
    assert relative_error(low_rank, truth) < 1e-3
    assert relative_error(sparse, x - truth) < 1e-3
    assert (sparse[x == truth] != 0).float().mean() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 1, "warmup": 240},
        {"batch_size": 100, "warmup": 60},
        {"threshold": 0.04 * float(TRUTH.std())},
        {"forgetting": 0.98},
        {"passes": 2},
    ],
    ids=str,
)
def test_options_still_recover(options):
    assert relative_error(ORLTM(3, **options)(X)[0], TRUTH) < 0.01


def test_a_second_pass_repairs_a_poor_start():
    errors = [relative_error(ORLTM(3, warmup=12, passes=n)(X)[0], TRUTH) for n in (1, 3)]
    assert errors[1] < errors[0] / 3


def test_the_papers_table_one_frame_at_a_time():
    x, truth = planted_stream(100)
    assert relative_error(streamed(ORLTM(3), x, 1)[0], truth) < 0.067


@pytest.mark.parametrize(("make", "most"), [(ORLTM, 0.04), (ORLTM.as_published, 0.15)])
def test_all_modes(make, most):
    x, truth = planted_stream(150, varying=True)
    assert relative_error(make(3, all_modes=True)(x)[0], truth) < most


def test_subtensors():
    x, truth = (part.view(400, 6, 15) for part in random_stream(200))
    model = ORLTM(3, subtensor_size=2)
    assert relative_error(model(x)[0], truth) < 0.01
    with pytest.raises(ValueError, match="multiple"):
        model(x[:3])


def test_a_dictionary_with_the_default_update():
    plain, guided = ORLTM(3)(X)[0], ORLTM(3)(X, dictionary=TRUTH)[0]
    assert not torch.equal(plain, guided)
    assert relative_error(guided, TRUTH) < 0.01


def test_masks(device):
    mask = random_mask(X.shape, 0.4)
    hidden = X.where(mask, torch.nan).to(device)
    low_rank, sparse = (p.cpu() for p in ORLTM(3)(hidden, mask=mask))
    assert relative_error(low_rank[~mask], TRUTH[~mask]) < 0.02
    assert not sparse[~mask].any()
    assert torch.equal(low_rank, ORLTM(3)(hidden.nan_to_num(1e9), mask=mask)[0].cpu())


def test_entries_that_come_into_view_late_are_learned():
    x, truth = random_stream(700)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[:200, 0, :6] = False
    low_rank, _ = ORLTM(3)(x, mask=mask)
    assert relative_error(low_rank[-100:, 0, :6], truth[-100:, 0, :6]) < 0.02


@pytest.mark.parametrize("length", [1, 37])
def test_chunking_does_not_change_what_is_learned(length):
    whole = ORLTM(3, warmup=48)(X[:100])[0]
    pieces = streamed(ORLTM(3, warmup=48), X[:100], length)[0]
    assert relative_error(pieces[48:], whole[48:]) < 1e-4
    assert pieces.isfinite().all()


@pytest.mark.parametrize("cut", [0, 45, 135])
@pytest.mark.parametrize("make", [ORLTM, ORLTM.as_published])
def test_a_state_dict_resumes_the_stream_exactly(make, cut):
    first, second, file = make(3, batch_size=16), make(3, batch_size=16), io.BytesIO()
    if cut:
        first(X[: cut - 5], mask=random_mask(X.shape[1:], 0.1))
        first(X[cut - 5 : cut])
    state = first.state_dict()
    expected = streamed(first, X[cut:180], 9)
    torch.save(state, file)  # the stream has moved on, and must not have changed the state
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert all(map(torch.equal, streamed(second, X[cut:180], 9), expected))


def test_a_state_that_does_not_fit_is_refused(learned):
    with pytest.raises(RuntimeError, match="saved with rank=3"):
        ORLTM(4).load_state_dict(learned)
    newer = {key: value.clone() for key, value in learned.items()}
    newer["_memory.header"][0] += 1
    with pytest.raises(RuntimeError, match="upgrade"):
        ORLTM(3).load_state_dict(newer)


def test_eval_separates_without_learning(model, learned):
    assert relative_error(model.eval()(X[200:])[0], TRUTH[200:]) < 0.01
    assert same_state(model.state_dict(), learned)
    with pytest.raises(RuntimeError, match="train"):
        ORLTM(3).eval()(X)


def test_the_state_does_not_grow(model, learned):
    model(X)
    assert [v.shape for v in model.state_dict().values()] == [v.shape for v in learned.values()]


def test_a_change_of_scene(model):
    x, truth = random_stream(200, seed=1)
    before = relative_error(model(X[200:])[0], TRUTH[200:])
    assert relative_error(model(x)[0][24:], truth[24:]) < 1.5 * before


def test_scenes_that_alternate_share_the_rank():
    other, truth = random_stream(300, seed=1)
    model = ORLTM(6, warmup=64)
    for chunk in (X[:100], other[:100], X[100:200]):
        model(chunk)
    assert relative_error(model(other[100:116])[0], truth[100:116]) < 0.02


def test_forgetting_follows_a_drift():
    x, a = random_stream(800, outlier_rate=0)
    drift = 0.03 * torch.linspace(0, 1, 800).view(-1, 1, 1) * a.roll(1, 2)
    errors = [
        relative_error(ORLTM(3, forgetting=f)(x + drift)[0][-100:], (a + drift)[-100:])
        for f in (1, 0.98)
    ]
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("unit", [1e-20, -1, 1e20])
def test_any_unit(unit):
    assert relative_error(ORLTM(3)(X * unit)[0] / unit, TRUTH) < 0.01


def test_dtypes_and_arrays():
    bytes_ = (X / X.abs().max() * 120 + 128).round().byte()
    expected = ORLTM(4)(bytes_.float())[0]
    for form in (bytes_, bytes_.numpy().astype(">u2"), bytes_.half()):
        assert torch.equal(ORLTM(4)(form)[0], expected)
    assert ORLTM(3)(X[:5].double())[1].dtype == torch.float64


def test_black_frames_a_negative_mean_and_clean_frames_do_no_harm():
    x, truth = X - 50, TRUTH - 50
    x[:10] = truth[:10] = x[150:170] = truth[150:170] = 0
    x[200:210] = truth[200:210]
    low_rank, sparse = ORLTM(4)(x)
    assert (low_rank - truth).norm() < 0.01 * TRUTH.norm()
    assert not low_rank[:10].any()
    assert not sparse[150:170].any()
    assert not sparse[200:210].any()


@pytest.mark.parametrize("shape", [(1, 5, 5), (3, 1), (200, 2), (0, 4), (150, 3, 3)])
@pytest.mark.parametrize("make", [ORLTM, ORLTM.as_published])
def test_constant_and_tiny_streams(make, shape):
    x = torch.full(shape, 7.0)
    low_rank, sparse = make(3, batch_size=16)(x)
    # The paper's ridge and soft threshold shrink both parts.
    assert torch.allclose(low_rank + sparse, x, rtol=1e-4 if make is ORLTM else 0.1)
    assert make is not ORLTM or not sparse.any()


def test_bad_chunks_raise_before_the_state_is_touched(model, learned):
    poisoned = X[:40].clone()
    poisoned[33, 0, 0] = torch.nan
    for chunk, options, message in [
        (poisoned, {}, "frame 33 of the chunk contains NaN"),
        (poisoned.nan_to_num(torch.inf), {}, "infinity"),
        (X[0], {}, r"frame\[None\]"),
        (X[:, :5], {}, "frames have shape"),
        (X, {"mask": torch.ones(7)}, "does not broadcast"),
        (X, {"dictionary": X[:3]}, "one atom per frame"),
        (X[:40], {"dictionary": poisoned}, "dictionary contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(chunk, **options)
    assert same_state(model.state_dict(), learned)
    fresh = ORLTM(3)
    with pytest.raises(ValueError, match="NaN"):
        fresh(poisoned)
    assert same_state(fresh.state_dict(), ORLTM(3).state_dict())


@pytest.mark.parametrize(
    "options", [{"rank": (3, 3)}, {"forgetting": 1.5}, {"batch_size": 0}, {"all_modes": 2}], ids=str
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ORLTM(**{"rank": 3, **options})


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("seen", [20, 150])
def test_a_model_from_inference_mode_passes_the_usual_gradient(seen, training, loaded):
    x, gradients = planted_stream(200, (12, 12), outlier_rate=0.1).x, []
    for mode in (torch.no_grad, torch.inference_mode):
        model = ORLTM(3)
        with mode():
            model(x[:seen])
            if loaded:
                state, model = model.state_dict(), ORLTM(3)
                model.load_state_dict(state)
        new = x[150:].clone().requires_grad_()
        model.train(training)(new)[0].square().sum().backward()
        gradients.append(new.grad)
    assert gradients[0].norm() > 0
    assert torch.equal(*gradients)


def test_a_subclass_runs_once_and_is_cast_in_inference_mode():
    class Doubled(ORLTM):
        def forward(self, chunk):
            return super().forward(2 * chunk)

    with torch.inference_mode():
        model = Doubled(3)
        assert relative_error(model(X)[0][-50:], 2 * TRUTH[-50:]) < 0.05
        model.double()
    assert not any(buffer.is_inference() for buffer in model.buffers())
