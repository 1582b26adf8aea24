"""Checking the modes that a solver has found, before the user gets their expansion."""

from .._utils.arrays import traced
from .._utils.messages import precision_hint, warn
from .expansion import Expansion


def checked(expansion: Expansion, *, all_modes: bool = False) -> Expansion:
    """Raise or warn about what the report says, and drop the modes at round-off.

    A traced expansion is returned as it is. With `all_modes` the user gave no number of terms, so
    fewer terms are no reason to warn.
    """
    report = expansion.report
    if traced(expansion.eigenvalues, report):
        return expansion
    report.check()
    rank = int(report.rank)
    negative = float(report.negative)
    if rank == 0 and expansion.field.observations is not None and all_modes:
        return expansion._truncated(1)  # the data fix every node, so that term is 0
    if rank == 0:
        raise ValueError("The field has no variance at the nodes. Put nodes where it has some.")
    if negative > 0.01:
        warn(
            f"The Gaussian correlation is not positive semi-definite: dropped negative modes hold "
            f"{negative:.1%} of its trace, so the marginals and the correlation cannot both be "
            "met exactly. Weaken the cross-correlation, or use a rougher kernel."
        )
    if rank < expansion.terms:
        if not all_modes:
            warn(
                f"{expansion.terms} terms were asked for, but the covariance has rank {rank} on "
                f"these nodes, so the expansion has {rank}.{precision_hint()}"
            )
        return expansion._truncated(rank)
    if report.splits_tie and not all_modes:
        warn(
            f"terms={rank} cuts through tied eigenvalues. The expansion is valid, but which of the "
            "tied modes it keeps is arbitrary and it has no derivative. Take a term more or fewer."
        )
    return expansion
