"""From one confounded log: what d3rlpy learns, how each epoch scores, and what `learn` finds, beside the truth."""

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
from proxrl_eval import ExactEvaluator, NoProxy, ProximalEvaluator, ProxRLWarning, learn
from proxrl_eval.benchmark import FQE

with contextlib.redirect_stderr(io.StringIO()):  # d3rlpy imports the old Gym, which prints a notice
    import d3rlpy

SERVICE = 1


def train(env, data, options):
    """The scores of each epoch of DiscreteCQL, by name."""
    validation, training = data.split(0.25)
    evaluators = {
        "truth": ExactEvaluator(env, n_episodes=4 * options.episodes),
        **ProximalEvaluator(validation).scorers("proximal"),
        "ordinary": ProximalEvaluator(validation, reduction=NoProxy()),
    }
    if options.fqe_steps:
        evaluators["FQE"] = ProximalEvaluator(validation, FQE(n_steps=options.fqe_steps))
    d3rlpy.seed(0)
    config = d3rlpy.algos.DiscreteCQLConfig(learning_rate=3e-4, batch_size=128, gamma=0.95, target_update_interval=200)
    print("\nDiscreteCQL on that log:\nepoch    truth  proximal      95% interval  ordinary")
    rows = []
    for epoch, scores in config.create().fitter(
        training.to_d3rlpy(),
        n_steps=options.epochs * options.steps,
        n_steps_per_epoch=options.steps,
        evaluators=evaluators,
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
    ):
        rows.append(scores)
        line = "{truth:8.2f} {proximal:9.2f} {proximal_lower:8.2f} to {proximal_upper:5.2f} {ordinary:9.2f}"
        print(f"{epoch:5d}", line.format(**scores), flush=True)
    return {name: np.array([row[name] for row in rows]) for name in evaluators}


def plot(data, scores, logging_value, found, true_value):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    log, training, learned = figure.subplots(1, 3, width_ratios=[3, 5, 2])
    wear, serviced = data.oracle.states[:, -1], data.steps.actions == SERVICE
    for rows, name, colour in ((~serviced, "left to run", "grey"), (serviced, "serviced", "C4")):
        log.hist(wear[rows], np.linspace(0, 3, 31), density=True, alpha=0.6, color=colour, label=name)
    log.set(title="1. The log is confounded", xlabel="wear, which the log does not hold", yticks=[])
    log.legend(frameon=False)
    epochs = np.arange(1, len(scores["truth"]) + 1)
    training.fill_between(epochs, scores["proximal_lower"], scores["proximal_upper"], color="C0", alpha=0.2, lw=0)
    training.plot(epochs, scores["truth"], "k*-", markersize=9, label="truth")
    training.plot(epochs, scores["proximal"], "o-", color="C0", label="proximal estimate, 95% interval")
    for name, style in {"ordinary": "C1s-", "FQE": "C2^-"}.items():
        if name in scores:
            training.plot(epochs, scores[name], style, label=f"{name} estimate")
    training.set(title="2. What d3rlpy's CQL learns from it", xlabel="epoch", ylabel="value", xticks=epochs)
    learned.errorbar(-0.3, found.estimate.value, np.ptp(found.estimate.interval()) / 2, fmt="o", capsize=4)
    learned.plot(0.3, true_value, "k*", markersize=12)
    learned.set(title="3. What learn finds", xlim=(-0.8, 0.8))
    learned.set_xticks([-0.3, 0.3], ["held-out\nestimate", "truth"])
    limits = [*training.get_ylim(), *learned.get_ylim(), logging_value + 0.1]
    for axes in (training, learned):
        axes.axhline(logging_value, color="grey", linestyle="--", label="the mechanic who made the log")
        axes.set_ylim(min(limits), max(limits))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*training.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=5000, help="in the log")
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--steps", type=int, default=200, help="gradient steps in an epoch")
    parser.add_argument("--fqe-steps", type=int, default=0, help="also score by FQE, with so many gradient steps")
    parser.add_argument("--effort", type=float, default=1.0, help="of learn")
    parser.add_argument("--plot", default="demo.png")
    options = parser.parse_args()

    torch.set_num_threads(1)  # these networks are too small to gain from more
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    warnings.simplefilter("always", ProxRLWarning)
    warnings.showwarning = lambda message, *_: print(f"      warning: {message}")

    env = gym.make("ProxRL/Maintenance-v0")
    data, n_truth = proxrl_envs.collect(env, options.episodes, seed=1000), 20 * options.episodes
    logging_value = proxrl_envs.policy_value(env, n_episodes=n_truth)
    print(f"A mechanic who senses wear has logged {len(data):,} machines, and earns {logging_value:.2f} on each.")
    scores = train(env, data, options)
    print("\nLearning from the same log...", flush=True)
    found = learn(data, effort=options.effort)
    true_value = proxrl_envs.policy_value(env, found.policy, n_episodes=n_truth)
    print(found)
    print(
        f"Its true value is {true_value:.2f}; CQL's best is {scores['truth'].max():.2f}, the log's {logging_value:.2f}."
    )
    plot(data, scores, logging_value, found, true_value).savefig(options.plot, dpi=100)
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
