"""A layout's segments, one by one."""


def segments_of(layout, ranks):
    """`(name, owner, start, size, target)` for each that is not empty, in the buffer's order."""
    starts, sizes, targets = (each.tolist() for each in layout.segments_of(range(ranks)))
    segments = [
        (name, owner, starts[owner][index], sizes[owner][index], targets[owner][index])
        for owner in range(ranks)
        for index, name in enumerate(layout.names)
        if sizes[owner][index]
    ]
    return sorted(segments, key=lambda segment: segment[2])
