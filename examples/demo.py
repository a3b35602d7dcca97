"""Train DiscreteCQL on confounded logs, and score every epoch beside the exact value."""

import argparse
import contextlib
import io
import logging
import warnings

import gymnasium as gym
import numpy as np
import structlog
import torch
from matplotlib.figure import Figure

import proxrl_envs
from proxrl_eval import ExactEvaluator, MarginalProximalDR, ProximalEvaluator, ProxRLWarning, TabularMDP

with contextlib.redirect_stderr(io.StringIO()):  # d3rlpy imports the old Gym, which prints a notice
    import d3rlpy


def run(env_id, axes, n_episodes, epochs, steps_per_epoch, learning_rate):
    env = gym.make(env_id)
    # Training, choosing a checkpoint and judging the choice each get episodes of their own.
    train, rest = proxrl_envs.collect(env, n_episodes=3 * n_episodes, seed=0).split(1 / 3)
    validation, test = rest.split(1 / 2)
    proximal = ProximalEvaluator(validation, keep="lower")
    evaluators = {
        "exact": ExactEvaluator(env),
        **proximal.scorers("proximal"),
        "mdp": ProximalEvaluator(validation, TabularMDP()),
    }

    d3rlpy.seed(0)
    algo = d3rlpy.algos.DiscreteCQLConfig(
        learning_rate=learning_rate, batch_size=128, gamma=0.9, alpha=0.5, target_update_interval=200
    ).create()
    print(f"\n{env_id}\nepoch     exact   proximal      95% interval   TabularMDP")
    rows = []
    for epoch, metrics in algo.fitter(
        train.to_d3rlpy(),
        n_steps=epochs * steps_per_epoch,
        n_steps_per_epoch=steps_per_epoch,
        evaluators=evaluators,
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
    ):
        rows.append([metrics[key] for key in ("exact", "proximal", "proximal_lower", "proximal_upper", "mdp")])
        print("{:5d} {:9.2f} {:10.2f} {:8.2f} to {:5.2f} {:12.2f}".format(epoch, *rows[-1]))

    kept = proximal.restore_best(algo).step // steps_per_epoch
    gain = MarginalProximalDR().fit(test).estimate(algo).improvement()
    low, high = gain.interval()
    verdict = "beats" if low > 0 else "is worse than" if high < 0 else "cannot be told apart from"
    logging_value = proxrl_envs.policy_value(env)
    print(f"Keep epoch {kept}, which has the best lower bound. It {verdict} the logging policy:")
    exact_gain = rows[kept - 1][0] - logging_value
    print(f"{gain.value:+.2f} ({low:+.2f} to {high:+.2f}) on fresh episodes; the exact gain is {exact_gain:+.2f}.")
    for warning in gain.warnings:
        print(warning)
    plot(axes, env_id, rows, logging_value, kept)


def plot(axes, env_id, rows, logging_value, kept):
    exact, value, lower, upper, mdp = np.transpose(rows)
    epochs = np.arange(1, len(rows) + 1)
    axes.fill_between(epochs, lower, upper, color="C0", alpha=0.2, linewidth=0)
    axes.plot(epochs, value, "o-", color="C0", label="proximal, with 95% interval")
    axes.plot(epochs, exact, color="black", label="exact")
    axes.plot(epochs, mdp, "s-", color="C1", label="TabularMDP")
    axes.axhline(logging_value, color="grey", linestyle="--", label="logging policy")
    axes.plot(kept, value[kept - 1], "*", color="C3", markersize=15, label="kept")
    axes.set(title=env_id, xlabel="epoch", ylabel="value", xticks=epochs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10_000, help="in each of the three parts of the log")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--steps", type=int, default=50, help="gradient steps in an epoch")
    parser.add_argument("--plot", default="demo.png")
    options = parser.parse_args()

    torch.set_num_threads(1)  # these networks are too small to gain from more
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    warnings.simplefilter("always", ProxRLWarning)
    warnings.showwarning = lambda message, *_: print(f"      warning: {message}")
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    # Slow enough that the policy is still changing from epoch to epoch.
    rates = {"ProxRL/NoisyObs-v0": 1e-6, "ProxRL/Sepsis-v0": 1e-4}
    for (env_id, rate), axes in zip(rates.items(), figure.subplots(1, 2), strict=True):
        run(env_id, axes, options.episodes, options.epochs, options.steps, rate)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(options.plot, dpi=120)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
