"""The search for the least size that reaches the target."""

SIZES = sorted(base * 2**k for base in (4, 6) for k in range(13))


def sweep(reaches, start, largest, affordable):
    """Double or halve the size until the target is bracketed, then try the size between.

    `reaches(n)` tries one size. `affordable()` says whether there is time for a larger one.
    """
    top, known = SIZES.index(largest), {}
    at = SIZES.index(start)
    while True:
        known[at] = reaches(SIZES[at])
        enough = min((k for k in known if known[k]), default=None)
        if enough is None:
            at = min(max(known) + 2, top)
        else:
            short = [k for k in known if k < enough]
            at = enough - 1 if short else max(enough - 2, 0)
        if at in known or (enough is None and not affordable()):
            return


def choose(trial, settings, grid, target):
    """Better `settings` and their score, by trying each setting's values in turn.

    `trial(settings)` gives a score and a time. Of two that reach `target`, a clearly faster wins.
    """
    best, least = trial(settings)
    for name, values in grid.items():
        for value in [value for value in values if value != settings[name]]:
            score, time = trial(settings | {name: value})
            by_time = max(score, best) <= target and max(time, least) > 1.2 * min(time, least)
            if time < least if by_time else score < best:
                best, least, settings = score, time, settings | {name: value}
    return settings, best
