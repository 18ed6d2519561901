"""Every number by which the solver trades weight against work and memory."""

from typing import NamedTuple


class Allowance(NamedTuple):
    """Work in proportion to a problem: so much for `each` element, up to `most` in all."""

    each: float
    most: float


class Parameters(NamedTuple):
    """The solver's parameters. Users set only `effort`.

    All work is counted and none is timed, so the same elements give the same solution under any load.
    No parameter bears on whether a bound is true.
    """

    effort: float = 1.0
    """Scales the work of every step of the finish, and above 1 narrows `gap`."""

    # The reserve

    headroom: int = 1200
    """The reserve is sized as if the solution had this many elements more."""
    admit: float = 0.8
    """The share of its price that an element must weigh to get in."""
    keep: float = 0.7
    """The share of a full reserve that stays."""
    drained: float = 0.25
    """Once this share of what was kept has been withdrawn, the prices lapse."""
    few_rows: int = 5
    """Elements with more rows than this are slow to thin, so fewer of them stay."""
    long_rise: int = 40
    """Once weights have risen for this many thinnings, an element must beat its price, or all would get in."""
    rise: float = 0.02
    """The share by which it must then beat its price."""
    thinning_steps: int = 120
    """The work of a thinning's LP, in gradient steps over all elements."""
    thinning_work: float = 1.2e7
    """The most entries of the matrix that those steps may visit."""
    ghost_share: float = 1 / 8
    """With more ghosts than this share of the greedy sets, a new instance of the algorithm begins."""

    # The finish: exact methods

    flow_elements: int = 200_000
    """The most elements of a flow between quotas. A flow cannot be stopped, so its size is what limits its work."""
    flow_intervals: int = 10_000
    """The most elements of a flow along one unbroken timeline."""
    splittable: int = 4000
    """The most elements that are split into independent parts."""
    small_part: int = 40
    """The most elements of a part that branch and bound is tried on. With more in all, structure is looked for."""
    branching_work: int = 12_000
    """The most nodes of branch and bound, times the part's elements. Quadrupled for an oracle, which no LP helps."""
    always_exact: int = 30
    """With up to so many elements in all, the finish settles for no gap."""
    knapsack_states: int = 200
    """How many partial solutions of a knapsack are carried from one element to the next."""

    # The finish: the LP

    gap: float = 1e-3
    """The finish stops when its set is within this share of its bound."""
    gradient_work: Allowance = Allowance(each=30_000, most=1.5e8)
    """The entries of the matrix that the gradient steps of one LP may visit."""
    cut_rounds: int = 8
    """How often cuts are added to a large LP."""
    cut_columns: int = 50_000
    """A small LP gets more rounds, up to so many columns in all."""
    simplex_size: float = 1e9
    """The most rows times columns that the simplex method is tried on."""
    simplex_budget_columns: int = 6000
    """The most columns for the simplex method, if some row is like a budget: it has amounts other than 1."""
    simplex_work: Allowance = Allowance(each=4000, most=1.5e7)
    """The entries of the matrix that the simplex method may visit."""
    vertex_rounds: Allowance = Allowance(each=1 / 10, most=40)
    """How often a dive by the simplex method fixes fractions."""
    budget_vertex_rounds: Allowance = Allowance(each=1 / 2500, most=40)
    """The same, if some row is like a budget. Then each round leaves new fractions, and gains little."""
    dive_rounds: int = 20
    """How often a dive by gradient steps fixes fractions."""
    dive_work: Allowance = Allowance(each=2000, most=1e7)
    """The `gradient_work` of each of those rounds."""

    # The finish: search

    beam_core: int = 50
    """The most elements that the beam search may change."""
    beam_work: int = 2_000_000
    """The numbers in all states of a beam search."""
    exact_beam_work: int = 200_000_000
    """The same, where it has to be exact."""
    exact_beam_rounds: int = 100
    """How often cuts are added for that."""
    least_search_work: int = 350
    """What the tabu search may spend on any problem. A move costs 5 to 30."""
    search_work: Allowance = Allowance(each=0.5, most=100_000)
    """What it may spend beyond that for the problem's size, however small the gap."""
    wide_gap_work: Allowance = Allowance(each=400, most=500_000)
    """What it may spend beyond that if the LP leaves a `wide_gap`. Below that gap, this falls with the gap's square."""
    wide_gap: float = 0.15
    """A gap at which the LP is no guide."""
    wide_budget_gap: float = 0.5
    """The same, if some row is like a budget. The LP spends the last cent of each, which no set can."""
    few_to_search: int = 500
    """Fewer elements have fewer local optima, and each gets less of `wide_gap_work`, in proportion."""
    narrow_gap: float = 0.03
    """Branch and cut is tried only below this gap. Above it, it is slow and finds less than the tabu search."""
    few_to_branch: int = 100
    """On up to so many elements, branch and cut is tried whatever the gap."""
    core: int = 400
    """The most elements that branch and cut may change."""
    core_checks: int = 100
    """How often branch and cut may ask whether to go on, which it does after each round of cuts and each node."""
    oracle_tests: int = 300_000
    """How often local search may ask an oracle whether an element fits; fewer for a large set, which takes longer."""

    def scaled(self, work: float) -> int:
        """An amount of work, at this effort."""
        return int(work * self.effort)

    def raised(self, size: float) -> int:
        """A fast method's size limit, at this effort. An effort under 1 does not lower it: the fall-back is slower."""
        return int(size * max(self.effort, 1.0))

    def allowed(self, allowance: Allowance, elements: int) -> int:
        return self.scaled(min(allowance.each * elements, allowance.most))

    @property
    def target_gap(self) -> float:
        return self.gap / max(self.effort, 1.0)
