"""The thresholds and budgets that choose forms, graphs and numbers of draws, each with its reason.

A cost is about a second of one core's time. It is counted in arithmetic, so that no result depends on a clock.
"""

# Forms and graphs
RESPONSE_LEVELS = 100  # of all groups together; with more, `fit`'s latent form is faster, as it keeps them sparse
DENSE_COEFFICIENTS = 300  # so few cost less as one dense block than an order of elimination that includes them
LARGE_LATENT = 8000  # sites; a sparse factorisation costs n^1.5, so a larger field gets the thinner graph below
LARGE_ROUGH_LATENT = 2000  # the same for several exponential fields, which fill in each other's factor
THIN_GRAPH = {"block_size": 16, "n_neighbors": 32}
PILOT_ROWS = {"response": 20_000, "latent": 3000}  # enough to find the lengthscales' ratio in a few seconds

# Back ends
SCHUR_COEFFICIENTS = 2000  # the iterative back end solves for a column of the field for each
LANE_COST = 0.002  # evaluations that cost less are mostly Python, which threads cannot share
MOST_LANES = 8  # few steps of a fit have more independent evaluations

# What is integrated out
MOST_CLIQUE = 2000  # sparse unknowns in one row; each pair takes 60 bytes, and they are factored as a dense block
MOST_CONSTRAINTS = 200  # sums to zero; each costs a solve in every factorisation
MOST_JOINT = 1000  # entries of one MvNormal, whose prior is a dense block
SIDE_COEFFICIENTS = 8  # up to so many of a likelihood that no field reaches stay hyperparameters, which is exact

# INLA and the samplers
MOST_HYPERPARAMETERS = 40  # the interpolant's matrix has about 4d² rows, and takes seconds to factor from here
WITH_GRADIENTS = 6  # hyperparameters from which it takes gradients too, which cost little more and say d times as much
SECOND_START = 1.0  # cost up to which any model with several fields is climbed from a second point
COSTLY_EVALUATION = 0.01  # cost from which INLA, once it is near the mode, ends inner iterations at the next tolerance
LOOSE_TOLERANCE = (
    0.015  # in posterior sds; the log density is then off by about 0.02, well under the interpolant's error
)
PROPAGATION_SHIFT = 0.2  # posterior sds by which Laplace's approximation may be off before "auto" pays for EP
WIDE_POSTERIOR = 0.5  # an unconstrained sd from which that error is looked for away from the mode too
INTEGRATION = 3.0  # cost of the integration points, beyond a least number for each hyperparameter
POLISHING = 0.3  # the same once the interpolant is so close that more points move no summary by 0.05 sds
CONDITIONALS = 0.35  # cost of the factorisations that like draws share
CORRECTION = 0.02  # least cost of moving one from its mode to its mean, in some fifty calls of the likelihood
CONDITIONAL_RANGE = (6, 128)  # fewer would lose the hyperparameters' variance, and more gain nothing that is seen
WIDE_CONDITIONALS = 24  # the fewest if θ is wide along several axes; with six an intercept's interval varies by 20%
CORRECTED_CONDITIONALS = 200  # after MCMC under a skewed likelihood, where each costs several evaluations
FEW_UNKNOWNS = 64  # when no more are kept, a solve for each gives their covariance, and draws need no solve
DRAWN_VALUES = 1 << 23  # draws × unknowns made at once: 64 MB
CARRIED_VALUES = 1 << 22  # the same when each draw has its own design, which takes several copies
STORED_FIELD = 5_000_000  # draws × sites up to which `fit` keeps a latent field: 40 MB in the trace and in a file

# Prediction and checking
KRIGING = 2.0  # cost of the factorisations for new sites, before like draws share one
REDRAWING = 1.6  # the same for a field that the trace lacks
KRIGING_GROUPS, REDRAWN_GROUPS = 16, 6  # the fewest; a redrawn field's groups each need a sparse factorisation
AMPLE_GROUPS, AMPLE_VALUES = 32, 20_000  # the most for a `Fit`, or groups × sites: more change sds by 0.2%
NARROW_SITES, NARROW_GROUPS = 10_000, 4  # so many sites leave the local covariance so little doubt that fewer serve
SMOOTHED_ROWS = 5000  # above so many, only the rows whose importance weights spread widely get Pareto smoothing
KRIGED_VALUES = 1 << 25  # draws × sites held at once: 256 MB
LEAVE_ONE_OUT, LEAVE_ONE_OUT_GROUPS = 8.0, 8  # the same for a latent model's pointwise log-likelihood
FIT_VALUES, FIT_DRAWS = 30_000_000, (128, 2000)  # a `Fit` thins its draws to so many draws × sites, within these bounds
JOINT_BATCH = 1 << 24  # draws × sites of joint draws made at once: 128 MB, of which there are a few copies
TOTAL_EFFORT, TOTAL_DRAWS = 120_000, (200, 4000)  # draws × √rows for a total, whose sd then has an error of 5% to 1%
RESIDUAL_DRAWS = 16  # values of the hyperparameters behind leave-one-out residuals, which hardly depend on them
CHECKED_DRAWS = 2  # the same behind the check of a total, which needs only the sum over the rows
FOLD_DRAWS = 128  # in each chain of a fold's fit, which is used only to predict

# Clusters
SHARD_SIZE = 250_000  # sites; a task then takes ten times Dask's fixed cost, and a few hundred MB
CLIENT_SAMPLE = 20_000  # rows of a Dask table that fix the design, the priors and the regions
