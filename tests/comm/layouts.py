"""A layout's pieces, one by one."""


def pieces_of(layout, ranks):
    """`(name, owner, start, size, target)` for each that is not empty, in the buffer's order."""
    starts, sizes, targets = (each.tolist() for each in layout.segments_of(range(ranks)))
    pieces = [
        (name, owner, starts[owner][index], sizes[owner][index], targets[owner][index])
        for owner in range(ranks)
        for index, name in enumerate(layout.names)
        if sizes[owner][index]
    ]
    return sorted(pieces, key=lambda piece: piece[2])
