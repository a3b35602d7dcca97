"""Every warning that an estimate can carry: its code, its threshold and its advice. docs/warnings.md explains them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveat:
    """A reason not to believe an estimate.

    Attributes:
        code: A stable name; docs/warnings.md lists them.
        message: The figure, its threshold, and what to try.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


class ProxRLWarning(UserWarning):
    """The category under which an evaluator shows a `Caveat`."""


@dataclass(frozen=True)
class Threshold:
    """A warning that is raised when a figure lies above, or below, a limit.

    Its texts are templates of `{figure}`, `{limit}` and the details given to `check`.
    """

    code: str
    finding: str
    advice: str
    limit: float = 0.0
    below: bool = False

    def exceeded(self, figure: float | None) -> bool:
        """A figure of `None` was not measured."""
        return figure is not None and (figure < self.limit if self.below else figure > self.limit)

    def check(self, figure: float | None, **details: object) -> tuple[Caveat, ...]:
        if not self.exceeded(figure):
            return ()
        message = f"{self.finding} {self.advice}".format(figure=figure, limit=self.limit, **details)
        return (Caveat(self.code, message),)


_TOLERABLE_BIAS = 0.75  # standard errors; a 95% interval then covers about 88% of the time

# The proxies

WEAK_PROXIES = Threshold(
    "weak_proxies",
    "The proxies are barely more related than noise at {figure:.0%} of the policy's actions (above {limit:.0%}), so "
    "confounding may remain.",
    "Try a private view, or more episodes.",
    limit=0.25,
)
UNRESOLVED_CONFOUNDING = Threshold(
    "unresolved_confounding",
    "{figure:.0%} of the weights (above {limit:.0%}) assume no confounding: the proxies cannot resolve all that the "
    "policy changes.",
    "Try richer proxies, or more episodes.",
    limit=0.25,
)
COARSE_CONTEXT = Threshold(
    "coarse_context",
    "The contexts are too many to correct one by one, and their {groups} groups blur {figure:.0%} of their variation "
    "(above {limit:.0%}), so some confounding may remain.",
    "Try fewer or coarser context columns, or more episodes.",
    limit=0.15,
)
NO_FIRST_STEP_PROXY = Threshold(
    "no_first_step_proxy",
    "{figure:.0%} of episodes (above {limit:.0%}) start in a context that later steps hardly reach, and the log has "
    "no prior step, so their first step stays confounded.",
    "Try a prior step or a private view.",
    limit=0.25,
)
HIDDEN_STATE = Threshold(
    "hidden_state",
    "The previous step or the private view shifts outcomes by {shift:.2f} standard deviations, so the observation is "
    "not the whole state. That implies a bias of some {figure:.1f} standard errors (above {limit:g}).",
    "Mark only error-free columns as context.",
    limit=_TOLERABLE_BIAS,
)
PROXY_WAS_READ = Threshold(
    "proxy_was_read",
    "The part of {columns} that the hidden state cannot explain predicts the logged action, by {figure:.1f} standard "
    "errors (above {limit:g}), so the decision-maker seems to have read it.",
    "Mark what they read as context.",
    limit=2.0,  # low, since the figure counts only what is beyond an allowance for slight misfit
)
ERROR_CARRIES_OVER = Threshold(
    "error_carries_over",
    "The error in {columns} lasts from one step to the next, by {figure:.1f} standard errors (above {limit:g}), so the "
    "previous step is no valid action proxy, and confounding remains.",
    "Give a second, independent reading as a private view.",
    limit=PROXY_WAS_READ.limit,
)
BIASED_REDUCTION = Threshold(
    "biased_reduction",
    "The paper's k-prior reduction has no weight bridge for k = {figure} (any k above {limit}), so its bias does not "
    "shrink with more data.",
    "Leave out paper=True.",
    limit=1,
)

EMISSION_VARIES = Threshold(
    "emission_varies",
    "A reading departs from its shared table by {figure:.2f} standard deviations (above {limit:g}) in some contexts "
    "or after some actions, so the hidden state is misjudged there.",
    "Leave bridges= unset.",
    limit=0.05,
)
TOO_MANY_COLUMNS = Threshold(
    "too_many_columns",
    "{episodes:,} episodes are too few for {columns:,} columns (fewer than {limit} for each), so this is the ordinary "
    "answer, adjusted for the recorded columns and for nothing hidden.",
    "Try fewer columns, or more episodes.",
    limit=3,
    below=True,
)

# What the log shows of the policy

UNSUPPORTED_ACTIONS = Threshold(
    "unsupported_actions",
    "{figure:.0%} of the policy's actions (above {limit:.0%}) are rarely or never logged in such states, so their "
    "outcomes are guessed.",
    "Keep the policy to actions that the log shows.",
    limit=0.05,
)
SPARSE_TABLES = Threshold(
    "sparse_tables",
    "The tables are too sparse: {figure:.0%} of the policy's actions (above {limit:.0%}) fall in cells with under "
    "{steps} logged steps.",
    "Try a proximal estimator with kernel bridges.",
    limit=UNSUPPORTED_ACTIONS.limit,
)
LOW_EFFECTIVE_SAMPLE = Threshold(
    "low_effective_sample",
    "The weights leave an effective sample of {figure:.0f} steps (below {limit}).",
    "Try a policy nearer the log, a shorter horizon, or more episodes.",
    limit=150,
    below=True,
)
EXTREME_WEIGHT = Threshold(
    "extreme_weight",
    "One step carries {figure:.0%} of all weight (above {limit:.0%}).",
    LOW_EFFECTIVE_SAMPLE.advice,
    limit=0.1,
)
INCONSISTENT_PROPOSALS = Threshold(
    "inconsistent_proposals",
    "Steps with the same observation get different proposals ({figure:.1%} disagreement, above {limit:.1%}), so this "
    "is the value of drawing among them at random.",
    "If the policy reads the step or another column, add that to the observations.",
    limit=0.001,
)

# The fit

SMOOTHING_BIAS = Threshold(
    "smoothing_bias",
    "Where the log says too little, the fit borrows from similar actions and states. That may bias the value by "
    "{figure:.1f} standard errors, and the interval was widened for {limit:g} of them.",
    "Try a policy nearer the log, more episodes, or a private second view.",
    limit=1.5,  # beyond it over two thirds of the variance is the prior's, which no residual can check
)
EXTRAPOLATION = Threshold(
    "extrapolation",
    "The policy leads where the log seldom goes, and extrapolating there step after step may bias the value by "
    "{figure:.1f} standard errors or far more. The interval was widened for {limit:g} of them.",
    "Try a policy nearer the log, or a shorter horizon.",
    limit=3.0,
)
IMBALANCE = Threshold(
    "imbalance",
    "Once weighted, the logged steps still differ from the policy's in ways that move the reward, by {figure:.1f} "
    "standard errors. The interval was widened for {limit:g} of them.",
    "Give the recorded propensities, or add the rule that chose the actions as a context column.",
    limit=3.0,
)
NONLINEAR_VALUES = Threshold(
    "nonlinear_values",
    "Outcomes depart from the linear bridges by {shift:.2f} standard deviations, which implies a bias of some "
    "{figure:.1f} standard errors (above {limit:g}).",
    "Leave bridges= unset.",
    limit=_TOLERABLE_BIAS,
)
PENALTY_BIAS = Threshold(
    "penalty_bias",
    "The log has {size:,} distinct observations and actions (above VMM's {critics} critics), so the penalties shape "
    "the bridges, with a bias that the interval does not show.",
    "Compare with the default solver.",
    limit=1,  # distinct inputs for each critic
)
UNSTABLE_VALUES = Threshold(
    "unstable_values",
    "The values diverged over the horizon, and the ridge was raised {figure:,} times (above {limit}), so the estimate "
    "is smoothed, with a bias that the interval does not show.",
    "Try a policy nearer the log, a shorter horizon, or more episodes.",
    limit=1,
)
FORMS_DISAGREE = Threshold(
    "forms_disagree",
    "The weighting, regression and doubly robust values differ by {figure:.1f} standard errors (above {limit:g}), so a "
    "bridge is poorly fitted.",
    "Try more episodes, or a smaller ridge.",
    limit=3.0,
)
CURVED_CONFOUNDING = Threshold(
    "curved_confounding",
    "The confounding is strong and may act nonlinearly, so the proxies may correct only part of it. That may leave "
    "a bias of {figure:.1f} standard errors, and the interval was widened for {limit:g} of them.",
    "Try finer or more precise proxies, or a policy nearer the log.",
    limit=3.0,
)
ROUGH_BELIEF = Threshold(
    "rough_belief",
    "Values are curved in a hidden state that the belief follows only roughly, and its small errors add up over the "
    "steps. That implies a bias of some {figure:.1f} standard errors (above {limit:g}).",
    "Try a shorter horizon, more precise proxies, or recorded propensities.",
    limit=_TOLERABLE_BIAS,
)
STEPS_DIFFER = Threshold(
    "steps_differ",
    "Outcomes differ between steps by {shift:.2f} standard deviations, so pooling them implies a bias of some "
    "{figure:.1f} standard errors (above {limit:g}).",
    "Try stationary=False (--unpooled on the command line), with a horizon that the log reaches.",
    limit=_TOLERABLE_BIAS,
)
OUT_OF_RANGE = Threshold(
    "out_of_range",
    "The estimate {value:.4g} lies outside the possible returns, {low:.4g} to {high:.4g}.",
    "Do not use it; collect more episodes, or try a shorter horizon.",
    limit=1e-6,  # of the range's size, for rounding
)
NO_ESTIMATE_IN_RANGE = Threshold(
    "no_estimate_in_range",
    "None of the {settings} settings (at least {limit} is needed) gave a possible return, so this is the median of "
    "impossible ones.",
    "Try larger penalties, or the default solver.",
    limit=1,
    below=True,
)
NOT_CONVERGED = Threshold(
    "not_converged",
    "FQE has not converged: its Bellman errors add up to {figure:.0%} of the value (above {limit:.0%}).",
    "Raise n_steps from {n_steps:,}.",
    limit=0.05,
)

# The log itself

FEW_EPISODES = Threshold(
    "few_episodes",
    "With {figure} episodes (fewer than {limit}) the interval may be too narrow.",
    "Collect more.",
    limit=300,
    below=True,
)
FEW_CLUSTERS = Threshold(
    "few_clusters",
    "With {figure} clusters (fewer than {limit}) the interval may be too narrow.",
    "Collect more, or group the episodes more finely.",
    limit=20,
    below=True,
)
SHARED_FIT = Threshold(
    "shared_fit",
    "The subgroup shares a smooth fit with the other {figure:.0%} of the episodes, which draws its value towards "
    "theirs by more than the interval allows for.",
    "If it is chosen on context, check it with a fit to its episodes alone.",
    limit=0.5,
)
CUT_OFF_EPISODES = Threshold(
    "cut_off_episodes",
    "So many episodes were cut off that too few are left to speak for {figure:.0%} of the logging policy's steps "
    "(above {limit:.0%}), so its value is not known.",
    "Mark those that really ended as terminated, or try a shorter horizon.",
    limit=0.02,
)
MISSING_CONTEXT = Threshold(
    "missing_context",
    "At {figure:.0%} of the steps (above {limit:.0%}) a context value was filled in. If whoever chose the action knew "
    "it, its confounding remains.",
    'Try missing="impute" (--missing impute) with a proximal estimator.',
    limit=0.01,
)
MISSING_PROXIES = Threshold(
    "missing_proxies",
    "At {figure:.0%} of the steps (above {limit:.0%}) a proxy was filled in, and these bridges take the filling for a "
    "reading, so confounding remains.",
    "Try Belief, which the default chooses for such a log.",
    limit=MISSING_CONTEXT.limit,
)
PROPENSITIES_DISAGREE = Threshold(
    "propensities_disagree",
    "Weighting by the recorded propensities gives {value:.4g}, which is {figure:.1f} standard errors away (above "
    "{limit:g}), so either they or the proxies' roles are wrong.",
    "Check that they are the chances of the logged actions; if so, believe them.",
    limit=3.0,
)
LONG_HORIZON = Threshold(
    "long_horizon",
    "Most episodes go on beyond the log, and only {figure} (fewer than {limit}) come near the horizon of {horizon:,} "
    "steps, so the value is mostly extrapolated.",
    "Try a shorter horizon.",
    limit=10,
    below=True,
)

# The twin

POOR_TWIN = Threshold(
    "poor_twin",
    "The twin does not reproduce the log: the {name} is {twin:.3g} in it, and {held:.3g} in held-out episodes. Beyond "
    "noise, that is {figure:.2f} standard deviations (above {limit:g}).",
    "See twin.check(); try a greater effort=, or prefer MarginalProximalDR.",
    limit=0.1,
)
BEYOND_THE_LOG = Threshold(
    "beyond_the_log",
    "{figure:.0%} of the policy's simulated steps (above {limit:.0%}) are in states, or take actions, that the log "
    "hardly shows, so the twin extrapolates.",
    "Try a policy closer to the log's, or a log that explores more.",
    limit=0.1,
)
UNRELATED_PROXIES = Threshold(
    "unrelated_proxies",
    "The proxies are no more related than noise, at {figure:.2f} times its correlation (below {limit:g}), so the twin "
    "cannot tell a hidden state from them and confounding may remain.",
    "Try a private view or more episodes; mark columns that hold no error as context.",
    limit=1.0,
    below=True,
)
POOR_IMITATION = Threshold(
    "poor_imitation",
    "The twin needs a rule in place of a column of proposed actions, and the best that was learned misses {figure:.0%} "
    "of them (above {limit:.0%}).",
    "Give the policy as a function, with --policy.",
    limit=0.05,
)
TWIN_DISAGREES = Threshold(
    "twin_disagrees",
    "For {name} the estimate is {own}, and the twin's is {twin}. They are {figure:.1f} standard errors apart (above "
    "{limit:g}), so at least one is biased.",
    "See the twin's check in --report, and try twin.rehearse in Python.",
    limit=2.0,
)

# The columns' roles

OUTCOME_GIVEN_AWAY = Threshold(
    "outcome_given_away",
    "The outcome can be worked out from {columns} without the action ({figure:.1%} of its variance, above "
    "{limit:.1%}). Adjusting for a column that was recorded after the action erases the action's effect.",
    "Leave out the one that was recorded later (--ignore on the command line).",
    limit=0.995,  # rounding leaves less than the rest, and a true baseline measurement leaves more
)
ROLES_SWAPPED = Threshold(
    "roles_swapped",
    "The outcome proxy ({columns}) predicts the logged action beyond what the hidden state explains, and more than the "
    "private view does, by {figure:.1f} standard errors (above {limit:g}), so the two seem to be swapped.",
    "Make what the decision-maker read private or context, and what they did not read the proxy.",
    limit=PROXY_WAS_READ.limit,
)

RULES = {rule.code: rule for rule in tuple(globals().values()) if isinstance(rule, Threshold)}
