"""Images: the estimator uses a few numbers, and the policy sees the pixels."""

import numpy as np
import pytest

from proxrl_envs import FrameStackPolicy, Trajectories
from proxrl_eval import MarginalProximalDR, ProximalEvaluator
from tests.helpers import always


def logs(n=1000, side=8):
    """The top half of each image shows a noisy bit. Returns the log with the images, and with that bit alone."""
    rng, steps = np.random.default_rng(0), []
    ill = rng.integers(2, size=n)
    for _ in range(4):
        bit, second = ill ^ (rng.random((2, n)) < 0.15)
        image = rng.integers(60, size=(n, 1, side, side), dtype=np.uint8)
        image[:, :, : side // 2] += (150 * bit).astype(np.uint8)[:, None, None, None]
        action = 1 * (rng.random(n) < 0.2 + 0.6 * ill)
        steps.append(
            (
                image,
                bit[:, None],
                second[:, None],
                action,
                action * (1.5 * ill - 0.5) - 2.0 * ill + rng.normal(0, 0.3, n),
            )
        )
        ill = 1 * (rng.random(n) < 0.3 + 0.5 * ill - 0.2 * action)
    image, bit, second, *rest = (np.stack(each, 1) for each in zip(*steps, strict=True))
    return Trajectories(image, *rest, private=second), Trajectories(bit, *rest, private=second)


def bright(images):
    assert images.shape[1:] == (1, 8, 8)
    return images[:, 0, :4].mean((1, 2)) > 100


@pytest.mark.parametrize("encoder", [None, bright])
def test_images_give_what_the_bit_that_they_show_gives(encoder):
    pixels, plain = (MarginalProximalDR(encoder=e).fit(data) for data, e in zip(logs(), (encoder, None), strict=True))
    for on_pixels, on_bits in ((always(1), always(1)), (bright, lambda seen: seen[:, 0])):
        assert pixels.estimate(on_pixels).value == pytest.approx(plain.estimate(on_bits).value, abs=0.02)
    among = pixels.estimate(always(1), where=bright), plain.estimate(always(1), where=lambda first: first[:, 0] == 1)
    assert among[0].value == pytest.approx(among[1].value, abs=0.02)


def test_a_policy_with_memory_sees_its_own_frames_and_a_torch_encoder_serves():
    torch = pytest.importorskip("torch")
    data, shown = logs(200)[0], set()

    def stacked(rows):
        shown.update(map(bytes, rows.reshape(-1, 64)))
        return rows[:, :32].mean(1) > 100

    torch.manual_seed(0)
    encoder = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 2))
    ProximalEvaluator(data, encoder=encoder)(FrameStackPolicy(stacked, 2))
    assert shown == {*map(bytes, data.steps.observations), bytes(64)}
    with pytest.raises(ValueError, match="different images different numbers"):
        MarginalProximalDR(encoder=bright).fit(data).estimate(FrameStackPolicy(stacked, 2))


@pytest.mark.parametrize(
    ("encoder", "cause"),
    [(lambda x: x.mean(), "a row for each"), (lambda x: np.full(len(x), np.nan), "must be finite")],
)
def test_a_bad_encoder_is_named(encoder, cause):
    with pytest.raises(ValueError, match=cause):
        MarginalProximalDR(encoder=encoder).fit(logs(50)[0])
