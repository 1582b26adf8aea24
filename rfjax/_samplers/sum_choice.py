"""Choosing which terms of a sum are sampled separately, and a factor for each."""

import numpy as np

from .._gaussian.factors.kernel_parts import Groups, PartLags, parts_of, physical_terms
from .._gaussian.factors.sum_factor import SumFactor
from .._model.kernels.anisotropy import measure_anisotropy
from .._model.kernels.covariance import Covariance
from .._model.kernels.derived import standard_deviations
from .._model.kernels.scalar import Nugget
from .._model.marginals.nataf_repair import fitting_lags
from .._utils.arrays import to_indices
from .._utils.modules import replace
from .._utils.points import as_points
from .._utils.progress import announce
from .factor_choice import Candidate, Candidates, term_candidates
from .trials import MARGIN, Problem, measure_all, try_candidate

PROBES = 8  # the sites around which a term's correlated sites are counted
COUNTED = 50_000  # the size of the sample of sites that is counted
FADED = 4  # the distance in a term's metric at which little of its correlation is left


def summed_candidates(problem: Problem, groups: Groups) -> Candidates:
    """The first candidate for each part. If that is not enough, each is made accurate by itself."""
    announce(f"drawing {len(groups)} terms of the kernel apart")
    parts = parts_of(problem.drawn, as_points(problem.sites.points[:1]), groups)
    terms = [_Term(problem, part) for part in parts]
    excess = yield _summed(terms, groups)
    moved = [term.make_accurate() for term in terms]
    while True:
        if any(moved):
            excess = yield _summed(terms, groups)
        # Data can magnify the error of any term.
        least = max(term.excess for term in terms) / 4 if problem.kriging is None else 0
        moved = [term.improve(excess) for term in terms if term.excess >= least]
        if not any(moved):
            return


def _summed(terms: list["_Term"], groups: Groups) -> Candidate:
    factors = tuple(term.candidate.factor for term in terms)
    orders = tuple(to_indices(term.order) for term in terms)
    strongest = max(terms, key=lambda term: term.std)
    return Candidate(SumFactor(factors, orders, groups), None, strongest.order)


def part_lags(problem: Problem, groups: Groups) -> PartLags:
    """The lags for a substitute with a gain and a rate for each part."""
    sites = problem.sites.outline
    parts = parts_of(problem.asked, as_points(sites[:1]), groups)
    return PartLags(tuple(fitting_lags(measure_anisotropy(part, sites)) for part in parts), groups)


def term_groups(problem: Problem) -> Groups:
    """The terms in groups, from long to short.

    Those that span the whole site form one group, and so do those that correlate no two sites.
    """
    sites = problem.sites.outline
    terms = physical_terms(problem.asked, as_points(sites[:1]))
    if len(terms) < 2:
        return ((0,),)
    white = [k for k, term in enumerate(terms) if isinstance(getattr(term, "kernel", None), Nugget)]
    others = [k for k in range(len(terms)) if k not in white]
    some = sites[np.random.default_rng(0).permutation(len(sites))[:COUNTED]]
    ranges = {}
    for k in others:
        places = measure_anisotropy(terms[k], sites)(some)
        distances = np.linalg.norm(places - places[:PROBES, None], axis=-1)
        spans_site = distances.max() < 1
        uncorrelated = len(some) == len(sites) and np.sum(distances < FADED) < 2 * PROBES
        ranges[k] = np.inf if spans_site else 0 if uncorrelated else np.mean(1 / (1 + distances**4))
    levels = sorted(set(ranges.values()), reverse=True)
    groups = [[k for k in others if ranges[k] == level] for level in levels] or [[]]
    groups[-1] += white  # A factor samples white noise separately by itself.
    return tuple(map(tuple, groups))


class _Term:
    """One term, and its current candidate."""

    def __init__(self, whole: Problem, kernel: Covariance) -> None:
        sites = whole.sites
        metric = measure_anisotropy(kernel, sites.outline)
        self.problem = Problem(
            prior=replace(whole.prior, kernel=kernel),
            drawn=kernel,
            lags=None,
            centres=whole.centres,
            sites=sites._replace(site_of=sites.site_of[: whole.point_count]),
            metric=metric,
            tolerance=whole.tolerance,
            regions=whole.regions,
            cells=whole.cells,
        )
        self.std = float(np.max(standard_deviations(kernel, as_points(metric.centre[None]))))
        self.sequence = term_candidates(kernel, sites, metric, whole.tolerance)
        self.candidate = next(self.sequence)
        self.excess = np.inf

    @property
    def order(self) -> np.ndarray:
        order = self.candidate.order
        return np.arange(len(self.problem.sites.points)) if order is None else order

    def make_accurate(self) -> bool:
        """Improve it until it is accurate, or else keep the best. True if its factor has changed.

        If each term's averages have a relative error, the sum's have no more. The worst entries of
        different terms lie in different places, so those errors add up as squares.
        """
        aim = MARGIN * self.problem.tolerance
        tried = []
        while True:
            errors = measure_all(try_candidate(self.problem, self.candidate)).errors
            entries = errors.entries.worst / max(self.std, 1e-6)
            excess = max(entries, float(errors.averages.drawing)) / aim
            tried.append((excess, self.candidate))
            if not excess > 1 or not self.improve(excess):
                break
        self.excess, self.candidate = min(tried, key=lambda pair: pair[0])
        return self.candidate is not tried[0][1]

    def improve(self, excess: float) -> bool:
        """Move on to the next candidate. False if there is none."""
        try:
            self.candidate = self.sequence.send(excess)
        except StopIteration:
            return False
        self.excess /= 2  # about what one step gains
        return True
