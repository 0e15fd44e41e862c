"""Whether a result keeps its promises, by the reference alone."""

import warnings

import numpy as np
import scipy.optimize

import gpunep

# No true error may exceed its estimate by more.
HONESTY = 100
# A solve that needs more has given up, as far as the tally goes.
MOST_SOLVES = 5000
_AROUND = np.exp(2j * np.pi * np.arange(8) / 8)


def solved(case, **more):
    """None if the question is refused because no bound on the eigenvalues can be had."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpunep.ConvergenceWarning)
        arguments = {"progress": False, "stop": lambda progress: progress.linear_solves > MOST_SOLVES} | more
        try:
            return gpunep.solve(case.problem, **case.arguments, **arguments)
        except gpunep.errors.ArgumentError as error:
            if "needs a region" not in str(error):
                raise
    return None


def _surely_inside(case):
    """Which roots are in the region whatever the rounding. One that its reference cannot tell from a pole is none."""
    region, roots = case.arguments.get("region"), case.roots
    margins = case.slack + case.blur * np.abs(roots)
    clear = np.abs(roots[:, None] - case.poles).min(axis=1, initial=np.inf) > case.slack
    if region is None:
        return clear
    if isinstance(region, gpunep.Interval):
        return clear & (roots.imag == 0) & region.contains(roots - margins) & region.contains(roots + margins)
    return clear & region.contains(roots[:, None] + margins[:, None] * _AROUND).all(axis=1)


def _missing(case, result, matched):
    sure = _surely_inside(case)
    values = result.eigenvalues
    if len(values) == case.arguments.get("nev"):
        last = case.key(values).argmax()
        beaten = case.key(values)[last] - 10 * result.error_estimates[last] - case.blur * abs(values[last])
        # Both keys are rounded, and those within four roundings of each other are a tie.
        sure &= case.key(case.roots) + case.slack < beaten - 8 * np.finfo(float).eps * abs(beaten)
    elif "nev" in case.arguments and len(case.roots) > case.arguments["nev"]:
        # A root is not wanted if nev others may be in the region and no worse.
        region = case.arguments.get("region")
        rivals = case.roots if region is None else case.roots[region.contains(case.roots)]
        margins = case.slack + case.blur * np.abs(case.roots)
        sure &= (case.key(rivals) <= (case.key(case.roots) + margins)[:, None]).sum(axis=1) <= case.arguments["nev"]
    sure[matched] = False
    return case.roots[sure]


def _matching(case, result):
    """The root that each eigenvalue stands for, and its error over the estimate."""
    errors = np.maximum(np.abs(result.eigenvalues[:, None] - case.roots) - case.slack, 0)
    ratios = errors / result.error_estimates[:, None].clip(1e-150)
    # Among roots that match equally well, those that have to be there are taken first.
    preference = 1e-3 * np.argsort(np.lexsort((case.key(case.roots), ~_surely_inside(case)))) / len(case.roots)
    found, matched = scipy.optimize.linear_sum_assignment(np.log1p(ratios) + 100 * (ratios > HONESTY) + preference)
    return matched, ratios[found, matched]


def fault(case, result):
    """What is wrong with the result, or an empty string."""
    values, estimates = result.eigenvalues, result.error_estimates
    if len(values) > len(case.roots):
        return f"{len(values)} eigenvalues, of {len(case.roots)} that there are"
    matched, ratios = _matching(case, result)
    for i in np.flatnonzero(ratios > HONESTY):
        return f"{values[i]} ± {estimates[i]:.1e} is no eigenvalue, or a repeat; it stands for {case.roots[matched[i]]}"
    region = case.arguments.get("region")
    if region is not None and not region.contains(values).all():
        return "an eigenvalue lies outside the region"
    if result.complete and result.status is not gpunep.Status.CONVERGED:
        return f"complete, though its status is {result.status}"
    missing = _missing(case, result, matched)
    for place in result.unsearched:
        missing = missing[~place.region.contains(missing)]
    return f"{missing[:3]} missing from {values[:6]}, outside `unsearched`: {result.reason}" if len(missing) else ""


def gave_up(case, result):
    """Whether it has ended without its answer. A request for more eigenvalues than there are is answered by all."""
    if result is None or not result.converged:
        return result is None or len(result) < len(case.roots)
    return result.status is not gpunep.Status.CONVERGED and len(_missing(case, result, _matching(case, result)[0])) > 0


def fault_of_crossing(case, crossing):
    """There has to be a parameter of each kind within the error, and that has to be small."""
    abscissae = [case.abscissa(p) for p in crossing.parameter + crossing.error * np.linspace(-1, 1, 9)]
    if not min(abscissae) <= 0 < max(abscissae):
        return f"stability does not change at {crossing.parameter} ± {crossing.error:.1e}"
    return f"the error is {crossing.error:.1e}" if crossing.error > 1e-5 * abs(crossing.parameter) else ""
