"""Every threshold that decides whether a result is called reliable, with its reason.

A pair of percentages is the coverage of the 95% interval just below and just above a threshold,
within a factor of 4, from ``python -m examples.benchmarks.thresholds``. Those marked *chosen* have
no study of their own: the calibration study in docs/trust.md measures them all together.
"""

# Weights and averages

#: The least effective sample size: Stan asks for as many of a chain. 93.3% and 93.7%.
MIN_ESS = 100
#: The tail shape above which terms have no variance: they have 1 / k moments (Vehtari et al. 2024).
MAX_PARETO_K = 0.5
#: Bounded terms that bunch can give a high k too. So a tail is heavy only if the variance also has
#: few degrees of freedom, and the largest term is this many times the mean and this share of root
#: n. On bunched weights k alone flags 72% of runs and this rule none; at k = 0.75 both flag 95%.
HEAVY_TAIL_DOF, HEAVY_TAIL_PEAK, HEAVY_TAIL_PEAK_SHARE = 80, 6, 0.1
#: A k above 1 counts as bunching if the far tail's is below this, the limit of Vehtari et al.
BUNCHED_PARETO_K = 0.7
#: The fewest draws that may carry an average, or hit a region. 96.5% and 94.9%: intervals
#: widen below it, but a run with no hit at all has none.
MIN_TERMS = 10
#: In standard errors, the most that draws lost to rounding may hide. Coverage is then over 92%.
MAX_LOST_SE = 0.5
#: The rate of jumps into a gap of a proposal's support that counts. It bounds the gap's mass.
MAX_GAP_RATE = 1e-6
#: A density that falls no faster than this power of the distance has no integral: 1, and rounding.
MIN_DECAY_POWER = 1.01
#: The share of the prior or the proposal at which the density may be NaN without a warning. If the
#: likelihood there is average, log Z moves by as much: a quarter of the default tolerance.
MAX_NAN_SHARE = 0.005
#: A term is a stand-in for zero if it is flat below the first of these, over the posterior and the
#: prior alike, or is a Potential below the second (chosen: people write -1e10, -1e6 or -9999).
FLAT_FLOOR, DEEP_FLOOR = -990.0, -1e8

# SMC

#: The standard error of log Z above which its law is too skewed: 95.2% and 90.6%.
MAX_LOG_SE = 0.25
#: Chains disagree if a chi-square test rejects at this level, which is its rate of false alarms,
#: even were their standard errors this many times larger.
CHAIN_TEST_LEVEL, CHAIN_SE_FACTOR = 1e-3, 1.5
#: The effective number of first ancestors over all chains (90.8% and 91.2%, on a target that never
#: forgets them), and in a mean chain, where a single ancestor gives no variance.
MIN_ANCESTORS, MIN_CHAIN_ANCESTORS = 8, 1.5
#: The fewest particles from which a chain can tune its moves: 93.8% and 96.3%.
MIN_PARTICLES = 100
#: The independent particles that a region must have been due, for none to show that it was missed:
#: by chance, 5e-5.
MIN_MISSED_DRAWS = 10
#: The lag-1 correlation at which four states are worth 1.04 draws, and in how many stages (chosen).
STUCK_CORRELATION, STUCK_STAGES = 0.97, 3

# Traces, bridge sampling and reweighting

#: Stan's limit, in the manual page ``Rhat`` of RStan.
MAX_R_HAT = 1.05
#: The fewest independent draws where target and proposal overlap: 94.2% and 96.3%.
MIN_OVERLAP = 30
#: The share of the mass that draws may be seen to miss, or of draws rounded onto a bound. Log Z
#: moves by as much: a half and a quarter of the default tolerance.
MAX_MISSED_MASS, MAX_ROUNDED_SHARE = 0.01, 0.005
#: The z of a drift under MCMC that is flagged, that refuses a trace, and that makes `reweight`
#: temper. A normal z passes them by chance 3e-6, 1e-9 and 2e-4 of the time.
DRIFT_Z, DRIFT_Z_REFUSED, DRIFT_Z_REWEIGHT = 4.5, 6.0, 3.5
#: The gap to bridge sampling, in standard errors, that makes `reweight` temper: by chance, 0.3%.
REWEIGHT_GAP_Z = 3.0

# Neighbours of a fit: folds, priors and hypotheses (chosen)

#: The variance of weights, over their squared mean, that so many draws may show. It grows with the
#: root of their number. Beyond it a light tail may be chance: in 4,000 folds of nine models, those
#: that passed `heavy_tailed` were off by up to 0.11, and those that passed this too by up to 0.04.
MAX_WEIGHT_VARIANCE, WEIGHT_VARIANCE_DRAWS = 0.5, 2000
#: Draws have not seen a place whose weight is this many times their largest. With k = 0.4, a
#: hundredth of the mass beyond the largest weight lies there.
UNSEEN_WEIGHT = 20
#: The share of a neighbour's draws that may jump to such places: more than one jump of 512.
MAX_UNSEEN_FLOW = 0.003
#: The correlation of a draw's log weight, before and after its moves, at which it has moved.
MAX_MOVED_CORRELATION = 0.3
#: The gap, in standard errors, between two ways to one number that is an objection: by chance, 4e-4
#: on 31 degrees of freedom.
CLOSURE_Z = 4.0
#: The most discrete coordinates that may be weighted as drawn. Each may have a state that no draw
#: took, and that a neighbour needs.
MAX_WEIGHTED_DISCRETE = 7

# Selection

#: The largest standard error of an inclusion probability: that of 70 independent draws at 1/2.
MAX_INCLUSION_SE = 0.06
#: The drift of an inclusion probability that is allowed beyond `DRIFT_Z` errors (chosen).
INCLUSION_DRIFT = 0.005
#: The chance that, by luck, the chains differ on some inclusion probability by so much more than
#: their families do that its error is taken from the chains.
DISAGREEMENT_LEVEL = 0.05
#: The share of the posterior that subsets with no finite estimate may hold (chosen).
MAX_SEPARATED_SHARE = 0.01
#: Standard errors by which an estimate of log Z may lie below a bound on it: by chance, 3e-7.
SHORTFALL_Z = 5.0

# `sample` (chosen, on the benchmark models)

#: The z of a change, between the halves of the Markov chains, in the mass above the cutoff. By
#: chance 0.15%, on 31 degrees of freedom, and then the run is only made again.
TAIL_DRIFT_Z = 3.5
#: The chains are stuck if those halves are more correlated than this, and if what lasts exceeds
#: the standard error and than this share of the mass: a tenth of the default tolerance.
MAX_STUCK_CORRELATION, MAX_STUCK_MASS = 0.5, 0.002
#: The draws that each of many Hamiltonian chains must be worth, for their spread to give the error.
#: If one of 64 stays four standard deviations from the rest, they fall below this.
MIN_ESS_PER_CHAIN = 7
#: A Hamiltonian move has failed if it diverges at so many step sizes, each finer than the last.
MAX_TRIES = 3
#: An unbiased estimate of Z is this many times too high once in as many runs, at most.
MAX_SHORTFALL_ODDS = 1000
#: The variance of the log of a noisy target above which the tail of its weights is judged too.
MAX_NOISE = 0.01
#: How many times `tolerance` the standard error may turn out, before a costly run is made again.
MAX_OVERSHOOT = 1.5
#: How many times `tolerance` the standard error may be when the budget ends.
MAX_TOLERANCES = 3

#: The share of the evidence below which the fit for one discrete value may be rough (chosen). It
#: would have to be low by a factor of 1,000 to move log Z by 0.01.
NEGLIGIBLE_STRATUM = 1e-5

# The audit

#: A bound on the chance that one test objects to right draws. An audit makes about 30 tests, and
#: the bound is far from tight.
AUDIT_LEVEL = 1e-4
#: How many times its share of the draws a region's mass must be shown to be, which allows for an
#: effective sample size that is too high (chosen).
AUDIT_MARGIN = 1.1
#: The fewest distinct points, in effect, that the draws of a continuous variable may be: that of
#: `MIN_OVERLAP`. Draws that passed the test of their ESS have over three times as many.
MIN_DISTINCT = 30

# Latent variables

#: The variance of the log of an inner estimate that tuning accepts, and that a finished run may
#: show. At 1 a log-normal weight keeps 37% of the draws, and at 2 it keeps 14%.
MAX_TUNED_VARIANCE, MAX_INNER_VARIANCE = 1.0, 2.0
#: That of an exact one, which is rounding error unless its factor is wrong (chosen).
MAX_EXACT_VARIANCE = 1e-3
#: That variance where about 0.2% of the posterior lies further out (chosen). At 25 a log-normal
#: weight has nine tenths of its mean in one draw of 10,000, so what lies beyond is lost.
MAX_RIM_VARIANCE = 25.0
#: How much lower than a more patient one the median of the log estimate may be there. It is what a
#: log-normal weight with a variance of 6 loses (chosen).
MAX_RIM_SHORTFALL = 3.0
#: Another mode is beyond a block's draws if its weight, over that of the first, is this many times
#: their number. Such modes may hold this share of the mass: a tenth of the tolerance (chosen).
UNREACHED_WEIGHT, MAX_UNREACHED_MASS = 10, 0.002
#: The change of the log integral, as a scale shrinks by 4.5, below which it has stopped changing.
#: It converges at least as fast as the scale, so log Z is off by less than this.
MAX_PLATEAU_SLOPE = 3e-4
#: What a sum over counts may gain in its log by going three times as far: in the posterior's bulk,
#: and beyond its rim, where about 0.2% of the mass lies. Log Z is then low by under 1e-4 (chosen).
MAX_CUT_TAIL, MAX_CUT_TAIL_AT_RIM = 2e-5, 0.01
#: The gap between the whole log density and the sum of its parts, and the share of the draws that
#: rounding may take beyond it (chosen).
MAX_SPLIT_GAP, MAX_SPLIT_SHARE = 1e-3, 0.005

# Particle filters with unknown parameters

#: The variance of the log likelihood at the edge of the posterior, where `MAX_INNER_VARIANCE` is
#: for its bulk. Draws give out by themselves near 16, so a cut-off posterior shows well above this.
MAX_EDGE_VARIANCE = 8.0

# `tune_proposal` (chosen)

#: No run reaches the outermost `UNSEEN_SHARE` of an integral. A variance counts as infinite if more
#: than `MAX_UNSEEN_VARIANCE` of it lies there, or if so few draws make it up.
UNSEEN_SHARE, MAX_UNSEEN_VARIANCE, MIN_VARIANCE_TERMS = 1e-12, 0.01, 8

# Priors (chosen)

#: The share of the target that may lie at values which floating point rounds onto a bound: a
#: quarter of the default tolerance of `sample`.
MAX_LOST_SHARE = 0.005
#: The standard errors of mass that a neighbour's weights may be seen to lose in a tail. That is a
#: lower bound, which in a skewed funnel was a fifth to a third of the loss.
MAX_TAIL_ERRORS = 0.25
#: The relative variance of transported weights in a centred model. No affine map carries the neck
#: of a funnel: at a variance of 1, 2% of the mass was lost there unseen.
MAX_FUNNEL_VARIANCE = 0.2
