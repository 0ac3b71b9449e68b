"""The targets. Each group takes its measurements and yields rows of the report."""

from benchmarks.targets import comparisons, scaling

GROUPS = {
    group.__name__: group
    for group in (
        scaling.steps,
        scaling.costs,
        scaling.study,
        scaling.plane,
        scaling.cube,
        scaling.model,
        scaling.counts,
        comparisons.mmess,
        comparisons.radi,
        comparisons.flow,
        comparisons.membrane,
        scaling.cylinder,
    )
}
