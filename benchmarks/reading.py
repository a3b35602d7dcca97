"""Reading a table, beside pandas.read_csv. Usage: python benchmarks/reading.py [section ...]"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import peak_bytes, seconds

from proxrl_envs import Trajectories


def table(lengths):
    """Twenty columns, two of them categorical, with the rows shuffled."""
    rng, episode = np.random.default_rng(0), np.repeat(np.arange(len(lengths)), lengths)
    n = len(episode)
    columns = {
        "episode": episode,
        "step": np.arange(n) - np.searchsorted(episode, episode),
        "action": rng.integers(5, size=n),
        "reward": rng.normal(size=n).round(3),
        "ward": rng.choice(["medical", "surgical", "cardiac", "neuro"], n),
        "sex": rng.choice(["female", "male"], n),
    }
    columns |= {f"x{i}": rng.normal(50, 20, n).round(2) for i in range(14)}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def against_pandas(path):
    frame = table([10] * 100_000)
    # Admissions at any second of three years, so that nearly every timestamp is distinct.
    times = pd.Timestamp("2021-01-01") + pd.to_timedelta(frame.episode * 947 + frame.step * 3600, "s")
    for label, changed, dialect in (
        ("plain", {}, {}),
        ("ISO timestamps as steps", {"step": times}, {}),
        ("text episode ids", {"episode": "P-" + frame.episode.astype(str)}, {}),
        ("semicolons, decimal commas", {}, {"sep": ";", "decimal": ","}),
    ):
        frame.assign(**changed).to_csv(path, index=False, **dialect)
        readers = partial(Trajectories.from_table, path), partial(pd.read_csv, path, **dialect)
        # In turns, so that a slow spell of the machine falls on both.
        ours, peer = np.min([[seconds(read, 1) for read in readers] for _ in range(10)], axis=0)
        print(f"A million rows, {label:<28} {ours:5.2f} s   {ours / peer:4.1f} times read_csv's {peer:.2f} s")


def scaling(path):
    first, work = None, partial(Trajectories.from_table, path)
    for label, lengths in (
        ("10,000 episodes of 10", [10] * 10_000),
        ("100,000 episodes of 10", [10] * 100_000),
        ("5,000 of 10 and one of 50,000", [10] * 5_000 + [50_000]),
    ):
        table(lengths).to_csv(path, index=False)
        now = seconds(work), peak_bytes(work)[0]
        first = first or now
        growth = f"x{now[0] / first[0]:.1f} time, x{now[1] / first[1]:.1f} memory"
        print(f"{label:<32} {now[0]:6.2f} s {now[1] / 1e6:6.0f} MB   {growth}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for section in sys.argv[1:] or ["against_pandas", "scaling"]:
            globals()[section](Path(folder) / "log.csv")
