"""`nested_rhat` on stored float32 draws, against ArviZ and against one plain read, and the first call of `diagnose`."""

import numpy as np
import tensorflow as tf
from arviz_stats.base import array_stats
from measure import extra_megabytes, seconds, side_by_side

from tfp_nested_rhat import diagnose, nested_rhat

IDS = np.repeat(np.arange(16), 128)


def main():
    rng = np.random.default_rng(0)
    one_draw = rng.standard_normal((1, 2048, 10), dtype=np.float32)
    print(f"TensorFlow's first tensor: {1e3 * seconds(lambda: tf.constant(0)):.1f} ms")
    first, *later = (1e3 * seconds(lambda: diagnose(one_draw, 16)) for _ in range(16))
    print(f"diagnose on {list(one_draw.shape)}: first call {first:.1f} ms, later calls {np.median(later):.1f} ms")

    draws, longer, wider = (
        rng.standard_normal(shape, dtype=np.float32)
        for shape in [(100, 2048, 100), (1000, 2048, 100), (100, 2048, 1000)]
    )
    nested_rhat(draws[:2, :32], 16)
    extra = extra_megabytes(lambda: nested_rhat(draws, 16))
    print(f"input {draws.nbytes / 1e6:.0f} MB, extra memory {extra:.0f} MB")

    transposed = np.ascontiguousarray(draws.T)
    times = side_by_side(
        {
            "nested_rhat": lambda: nested_rhat(draws, 16),
            "ArviZ": lambda: array_stats.rhat_nested(draws, IDS, method="identity", chain_axis=1, draw_axis=0),
            "ArviZ on a copy in its best layout": lambda: array_stats.rhat_nested(transposed, IDS, method="identity"),
            "one read (max)": draws.max,
            "nested_rhat, 10 times the draws": lambda: nested_rhat(longer, 16),
            "nested_rhat, 10 times the quantities": lambda: nested_rhat(wider, 16),
        },
        rounds=15,
    )
    for name, time in times.items():
        print(f"{name:40}{1e3 * np.median(time):8.1f} ms{np.median(time / times['nested_rhat']):8.2f} x")

    times = side_by_side(
        {
            "ours": lambda: nested_rhat(draws, 16, method="rank"),
            "ArviZ": lambda: array_stats.rhat_nested(draws, IDS, method="rank", chain_axis=1, draw_axis=0),
        },
        rounds=3,
    )
    ours, theirs = np.median(times["ours"]), np.median(times["ArviZ"])
    print(f'method="rank": {ours:.1f} s; ArviZ {theirs:.1f} s, {theirs / ours:.1f} x')


if __name__ == "__main__":
    main()
