"""The targets. Each group takes its measurements and yields rows of the report."""

from benchmarks.targets import comparisons, frequencies, robust, scaling, structures, tasks, varying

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
        comparisons.rksm,
        comparisons.radi,
        comparisons.small,
        comparisons.flow,
        comparisons.membrane,
        structures.beam,
        structures.design,
        structures.hard,
        frequencies.response,
        frequencies.truncation,
        robust.least,
        robust.lrri,
        tasks.refinement,
        scaling.cylinder,
        tasks.simulation,
        tasks.actuators,
        tasks.tracking,
        tasks.sweep,
        varying.wind,
        varying.large_wind,
        varying.bdf,
        scaling.tenfold,
    )
}
