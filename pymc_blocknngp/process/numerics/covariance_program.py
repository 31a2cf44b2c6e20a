"""How a covariance function is described to the compiled kernels.

A covariance is an integer matrix, the `program`, with a flat vector of `parameters`. It is a sum of products:

    C(x, x') = Σ_terms Π_factors variance · ρ(r²),    r² = |A (x − x')|².

Each factor has a row of the program, and a term's factors are in consecutive rows. The columns are:

    TERM      the number of the term that the factor belongs to.
    KIND      which correlation function ρ is.
    ROTATED   1 if the d × d matrix A may have entries off its diagonal, and otherwise 0.
    TIME      NO_TIME, or the column of the sites that holds time. In that case the factor is Gneiting's (2002)
              variance · ψ^−τ ρ(r² / ψ^β), with ψ = 1 + |a Δt|^2α for the lag Δt.
    SCALING   what multiplies the whole covariance; see `scaling.py`. It is the same in every row.
    COPIES    1 if the factor is zero between sites that differ in their last column, and otherwise 0.

Each factor also has a record among the parameters: (variance, ν, a, α, β, τ, A row by row).

With an empty program the parameters are the blocks' matrices themselves, computed elsewhere: the general path.
"""

from numba.extending import register_jitable

# The columns of a program.
TERM, KIND, ROTATED, TIME, SCALING, COPIES = range(6)
PROGRAM_COLUMNS = 6
NO_TIME = -1

# The values of column KIND. MATERN has any smoothness ν, and is read from a table. LABELLED is no function of
# distance: it is A[l, l′], for the whole numbers l and l′ in the last column of two sites.
MATERN12, MATERN32, MATERN52, EXPQUAD, WHITE, SPHERICAL, MATERN, LABELLED = range(8)

# The positions in a record of the variance, ν, a, α, β and τ, and where A starts.
VARIANCE, NU, TIME_RATE, ALPHA, BETA, TAU, METRIC = range(7)


@register_jitable
def record_size(d: int) -> int:
    """Return the number of parameters of one factor, for sites with d columns."""
    return METRIC + d * d
