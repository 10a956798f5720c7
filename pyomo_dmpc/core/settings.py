"""Every tuned constant of the core, with its source or its reason.

"WB" is Wächter and Biegler, Mathematical Programming 106, 2006, whose symbols are kept. "Ipopt"
names the option of Ipopt 3.14 whose default the value is.
"""

import sys

EPSILON = sys.float_info.epsilon
#: Its multiples spread most evenly between whole numbers.
GOLDEN_RATIO = (5**0.5 - 1) / 2

# --- Scales

#: WB, section 3.8: a row or cost with a steeper slope is scaled down to it.
LARGEST_SLOPE = 100.0
#: Ipopt's nlp_scaling_min_value: no row is divided by more.
LARGEST_ROW_SCALE = 1e8
#: A user's factor that would leave its variable above this is followed only that far.
LARGEST_SCALED_VALUE = 100.0
#: A start this far below its scale is a stand-in for zero, as IDAES's 1e-8 is, and no size.
NEGLIGIBLE_START = 1e-7
#: Ipopt's default tolerance, which a row in the user's units can meet and still be wholly wrong.
TRACE_VIOLATION = 1e-8
#: A variable counts as at least this large, so that one at zero can have a relative error.
ZERO_SIZE = 1e-14
#: In a model that is fed a trace, it counts as this share of that, unless the feed is mere noise.
TRACE_OF_FEED, FAINTEST_FEED = 1e-5, 1e-21
#: Towards zero, a Newton step takes at least this share of a value, at a root of multiplicity 10.
TOWARDS_ZERO = 0.1

# --- The barrier and the first iterate

#: WB (7): the first barrier, when it falls, and how fast.
FIRST_BARRIER = 0.1
KAPPA_EPSILON, KAPPA_MU, THETA_MU = 10.0, 0.2, 1.5
#: WB (8): the least share of the way to a bound that a step may take.
TAU_MIN = 0.99
#: WB (5): multipliers above this size loosen the method's own error.
S_MAX = 100.0
#: WB (16): how far a bound's multiplier may stray from the central path.
KAPPA_SIGMA = 1e10
#: Ipopt's kappa_d: the pull on a variable with one bound, against the barrier's push.
KAPPA_D = 1e-5
#: WB (35), and Ipopt's constr_viol_tol, which caps it.
BOUND_RELAXATION, LARGEST_RELAXATION = 1e-8, 1e-4
#: The share of that which rows get. The check allows them none, and where states ride their limits,
#: Ipopt's relaxation is enough to change the active set. A little still leaves an interior.
ROW_RELAXATION = 1e-3
#: A bound is never crossed by more than this share of the distance to the other one.
RELAXATION_OF_WIDTH = 1e-6
#: WB, section 3.6: how far the start is moved inside its bounds.
BOUND_PUSH = 1e-2
#: WB, section 3.6: larger estimates of multipliers are dropped.
LARGEST_FIRST_MULTIPLIER = 1e3
#: A warm start stays close to the last solution, but leaves its bounds room to change.
WARM_BARRIER = WARM_PUSH = 1e-7
#: There, no product of distance and multiplier is more than this far below the barrier.
WARM_CENTRALITY = 100.0
#: A shorter step shows that the active bounds change. The start is then recentred, with products
#: of at least this barrier. Anything from 1e-2 to 1e-4 does about as well, and a third as many
#: iterations follow as without it when an economic cost moves the bounds in each sample.
SHORTEST_WARM_STEP, RECENTRED_BARRIER = 0.5, 1e-3
#: A warm start that needs more iterations has lost its advantage, and crawls along the bounds.
WARM_ITERATIONS = 50
#: Before an infeasible limit, the bounds cut step after step to almost nothing. So many in a row,
#: each below this share of its length, end a solve that may give up early. A false alarm only
#: costs time, since the elastic problem then finds the same optimum.
BLOCKED_STEP, BLOCKED_STEPS = 0.05, 3

# --- Predictor-corrector steps

#: Their least barrier over the goal: about Ipopt's mu_min over its tol. Bounds that are only just
#: active then show as such by the time that the goal is reached.
LEAST_PREDICTED_BARRIER = 1e-4
#: Steps that are shorter, or more of them, are no faster than those of the monotone method.
SHORTEST_PREDICTED_STEP, MOST_PREDICTED_STEPS = 0.05, 40
#: If they end with a smaller error, the monotone method goes on from there and not from the start.
WORTH_KEEPING = 1e-3

# --- The line search

#: WB, section 2.3: the largest violation ever accepted, and the one that counts as small.
THETA_MAX, THETA_MIN = 1e4, 1e-4
#: WB (18) to (20) and (23), with Ipopt's gamma_phi and eta_phi.
GAMMA_THETA, GAMMA_PHI, ETA_PHI = 1e-5, 1e-8, 1e-8
S_THETA, S_PHI, GAMMA_ALPHA = 1.1, 2.3, 0.05
#: At a feasible point (23) gives zero, and the search would never end.
SHORTEST_LENGTH = 1e-20
#: Ipopt's obj_max_inc: the barrier cost may not rise by more than this factor.
LARGEST_MERIT_RISE = 1e5
#: In that test, Ipopt counts a smaller cost as this large.
LEAST_MERIT_SIZE = 10.0
#: WB, section 3.10: numbers that differ by this share count as equal.
COMPARISON_MARGIN = 10 * EPSILON
#: WB, section 2.4.
MOST_SECOND_ORDER_CORRECTIONS, KAPPA_SOC = 4, 0.99
#: WB, section 3.2, with Ipopt's filter_reset_trigger and max_filter_resets.
FILTER_RESET_AFTER, MOST_FILTER_RESETS = 5, 5
#: Ipopt's watchdog_shortened_iter_trigger and watchdog_trial_iter_max.
WATCHDOG_AFTER, WATCHDOG_STEPS = 10, 3
#: WB, section 3.9: a step that rounding hides, at a point that is nearly feasible.
TINY_STEP, TINY_STEP_VIOLATION = 10 * EPSILON, 1e-4

# --- Restoration

#: Ipopt's soft_resto_pderror_reduction_factor and max_soft_resto_iters.
KAPPA_F, MOST_SOFT_RESTORATION_STEPS = 0.9999, 10
#: WB (30): the price of a violation. The phase ends once that has fallen to this share.
RHO, KAPPA_RESTORATION = 1000.0, 0.9
#: As with Ipopt's expect_infeasible_problem, a phase that is expected to fail must do far more.
KAPPA_EXPECTED = 1e-5
#: Ipopt's tol, to which it solves the restoration problem too.
RESTORATION_GOAL = 1e-8
#: From far above, Newton's method halves a variable in each step: 50 steps cover 15 digits.
MOST_WHOLE_STEPS = 50
#: The augmented system of a shortest step is best conditioned if its diagonal is the least
#: singular value of the Jacobian (Björck, BIT 7, 1967). In a flat valley, that is about this.
LEAST_SLOPE = 1e-10
#: As in Ipopt, a smaller violation is not worth restoring.
ALMOST_FEASIBLE = 1e-10

# --- Linear algebra

#: WB, section 3.1: the shift of the Hessian.
DELTA_W_FIRST, DELTA_W_MIN, DELTA_W_MAX = 1e-4, 1e-20, 1e20
KAPPA_W_MINUS, KAPPA_W_PLUS, KAPPA_W_FIRST = 1 / 3, 8.0, 100.0
#: As in Ipopt, a shift this far above the last one grows as fast as a first one.
FORGOTTEN_SHIFT = 1e5
#: WB, section 3.1: the shift of the rows, and the iterations after which it is always made.
DELTA_C, KAPPA_C, DEGENERATE_ITERATIONS = 1e-8, 0.25, 3
#: Ipopt's residual_ratio_max, and its residual_ratio_singular as a multiple of that.
REFINED, USABLE_RESIDUAL = 1e-10, 1e5
#: A solution that leaves more than this share of the right side is that of a singular matrix.
USABLE_SHARE = 0.1
#: As in Ipopt, a solution excuses a residual only up to this multiple of the right side.
LARGEST_CONDITION = 1e6
#: Ipopt's max_refinement_steps. Each step must leave less than this share of the error.
MOST_REFINEMENTS, REFINEMENT_GAIN = 10, 0.5
#: The same for the factors of an earlier matrix. If they gain less, new ones are cheaper.
BORROWED_GAIN = 0.02
#: With those, a step may leave this share of its right side. Newton's method then still gains six
#: digits a step (Dembo, Eisenstat and Steihaug, SIAM Journal on Numerical Analysis 19, 1982).
FORCING_TERM = 1e-6
#: The order of a matrix from which its factorisation costs more than five steps of refinement.
BORROWING_PAYS_FROM = 4000
#: How small refinement must make a random error, whose entries are about 1.
UNSEEN_ERROR = 1e-3
#: Dense triangular solves take about this many entries in the time that sparse ones take one.
DENSE_SPEEDUP = 30
#: From Ipopt's ma27_pivtol to the value that is usual where stability matters more than fill.
PIVOT_THRESHOLDS = (1e-8, 1e-5, 1e-2)
#: Factors with so many times the matrix's nonzeros, and with at least that many, repay the analysis
#: of a second ordering within ten factorisations. On a train of reactors it saves two fifths.
HEAVY_FILL, LEAST_HEAVY_FILL = 10, 300_000
#: The square root of the machine's precision balances growth in the factors against the shift.
STATIC_SHIFT = 1e-8
#: Keeps the elimination of a slack that no bound holds from dividing by zero.
SOFTEST_SLACK = 1e-40
#: The spring on a copy of a shared variable. In scaled terms, the matrix's entries are about 1.
COPY_PENALTY = 1.0

# --- The crossover to the active bounds

#: A step with old factors must be at most this share of the one before.
CROSSOVER_GAIN = 0.1
#: The crossover has converged if its last step, in scales, is below this.
CROSSED_OVER = 1e-10

# --- The optimality check

#: What is below this multiple of its estimated rounding error is lost in rounding. The estimate
#: is the larger of two random samples, and so is 30 times too small once in 1400.
ROUNDING_MARGIN, ROUNDING_SAMPLES = 30.0, 2
#: The curvature that stands in for none, as a share of the forces on a variable. Rounding in
#: those forces then moves it by EPSILON / FLAT_CURVATURE of its scale, which is below any tol.
FLAT_CURVATURE = 1e-9
#: The force that stands in for none, as a share of the cost's unit.
LEAST_FORCE = 1e-5
#: Factors on that curvature. A point that needs more than the second has a way down.
CONVEXIFYING_FACTORS = (1.0, 1e3, 1e6, 1e9, 1e12, 1e15, 1e18, 1e21)
#: Multipliers whose terms are this many times the cost's may come from dependent rows, which
#: are those whose Jacobian has a singular value below DEPENDENT_SLOPE.
INFLATED, DEPENDENT_SLOPE = 1e6, 1e-8
#: Data has at most twelve digits. Where there is no exact root, that many must do.
NOISE_IN_DATA = 1e-12
#: Dependent rows may disagree by this share of their terms, as rounded data makes them.
DEPENDENT_ROWS_DISAGREE = 1e-10
#: Shifts of the rows, in the order in which they are tried: as a share of each row's own
#: compliance, and in scaled terms. Only the last two make rows regular that have no terms left.
ROW_SHIFTS = ((1e-12, 0.0), (1e-22, 0.0), (1e-12, 1e-16), (1e-12, 1e-10))
#: A cost nearer to zero than this share of its unit is judged as if it were that large.
LEAST_COST = 1e-6
#: A change below this share of a variable's least size is none at all.
NOTHING = 1e-6
#: The share of its own terms that a solve may leave of an equation of the Newton system.
SOLVED_COMPONENTWISE = 1e-6
#: A correction this short, in scales, is trusted to find all the bounds that it reaches at once.
SHORT_CORRECTION = 1e-2
#: From a converged point, the active bounds settle in a few changes or not at all.
MOST_ACTIVE_SETS = 10
#: Towards a root of multiplicity 4, Newton's method gains a digit in eight steps.
MOST_CORRECTIONS = 100
#: Corrections end after this many in a row have not cut the error or the step to this share.
CORRECTION_PATIENCE, CORRECTION_GAIN = 3, 0.9
#: A term below this share of its row's violation has no say in it.
PLATEAU = 1e-3
#: The iterations in which the interior point may test another solver's finding.
SECOND_OPINION = 2000
#: A least violation depends on the scale, so this many ways must find one.
WAYS_TO_INFEASIBLE = 2

# --- When the interior point is checked

#: Ipopt's acceptable_tol is the first goal. After each failed check it falls by the factor.
FIRST_GOAL, GOAL_FACTOR, LAST_GOAL = 1e-6, 1e-2, 1e-14
#: Ipopt's tol. Until the error is below it, only a point that the crossover finds is checked.
SETTLED = 1e-8
#: Ipopt's acceptable_iter: the iterations near a goal after which the point is checked anyway.
ACCEPTABLE_ITERATIONS = 15
#: Ipopt's diverging_iterates_tol.
DIVERGED = 1e20
#: A coordinated iterate that has grown by this factor has lost its start to rounding.
UNBOUNDED_GROWTH = 1e15
#: From here on rounding may halt the iterates, so their ray is followed instead.
DIVERGING = 1e14
#: In scales, how far a variable is moved off a bound, and off zero, where its rows fail there.
OFF_BOUND, OFF_ZERO = 1e-2, 0.4
#: In scales, how far a start is moved off a saddle point: as far as off a bound.
SADDLE_PUSH = 1e-2
#: A real-time step that leaves a smaller error is not followed by another.
TRACKED = 1e-3
#: Steps that leave a row off by so much, in scales, have lost track. On the bundled plants, those
#: that still recover by themselves leave at most 0.2.
OFF_TRACK_IN_ROWS = 0.25
#: The same for the whole KKT error. Steps that ride a bound leave up to 1.3 at the horizon's end,
#: which does not affect the move. After jumps of the state on three other plants, every move that
#: was off by a tenth of its range had more than 4.
OFF_TRACK = 2.0
#: The ``FORCING_TERM`` of such a step, whose linearisation errs by more than this anyway.
TRACKING_FORCING_TERM = 1e-3

# --- Attempts from one start

#: The iterations after which an attempt makes way for the next. It goes on when its turn comes.
TURN = 150
#: After its first turn, an attempt gets so many at once. A model that no way solves in one turn
#: tends to need 500 to 700 iterations in any, which equal shares of max_iter would give to none.
TURNS_IN_A_ROW = 4
#: The same for a start that is mere guesses, which a simulation will probably beat.
TURN_FROM_GUESSES = 30
#: A row is rough if it is violated by this share of its terms, and so many of them make guesses.
ROUGH, ROUGH_ROWS = 0.3, 0.02

# --- Presolve

#: Chains of aliases about halve in each round.
PRESOLVE_ROUNDS = 30
#: Coefficients and right sides that agree to this share of their terms are equal.
CANCELLED = 1e-13
#: A row defines a variable only if its coefficient is at least this share of the largest.
SMALLEST_PIVOT = 1e-4
