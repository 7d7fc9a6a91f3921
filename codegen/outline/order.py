"""The same arithmetic in another order: block by block, each under its heading."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from unbraid.codegen.outline.blocks import MERGED, Block
from unbraid.model.program import KEPT, Kind, Program

Rank = tuple[int, int]


def arranged(
    program: Program, blocks: Mapping[int, Block], order: Sequence[Block], updating: set[int], ahead: set[int]
) -> Program:
    """First what leads to the plant's inputs, and then the values that are `updating` the memory.

    If there are values `ahead`, all the others end the last sample, and come first. `blocks` is by position.
    The values that have none keep their headings and their order.
    """
    values = list(program.values)
    ranks: list[Rank] = [(-1 if value.kind in KEPT else k, 0) for k, value in enumerate(values)]
    computed = sorted(k for k in blocks if values[k].kind not in KEPT)
    late = set(updating)
    for k in computed:
        place = order.index(blocks[k])
        if ahead:
            ranks[k] = (computed[-1] if k in ahead else computed[0], place)
            continue
        if any(j in late or (j not in blocks and ranks[j][0] > computed[0]) for j in values[k].sources):
            late.add(k)
        # A block is updated before those that it reads, so that few old states have to be kept.
        ranks[k] = (computed[-1], -place) if k in late else (computed[0], place)
    aside, when = (set(computed) - ahead, "the last sample") if ahead else (late, "the next sample")

    # Equations stand where their block first appears. Those of a block that never does are in merged sums.
    shown = {line for k in computed for line in blocks[k].equations}
    waiting = {block: block.equations for block in order}
    waiting[MERGED] = tuple(
        dict.fromkeys(line for one in order for line in one.equations if line not in shown)
    )
    positions, last, heading = _by_rank(program, ranks), None, ""
    for k in positions:
        if k in blocks and values[k].kind not in KEPT:
            if ranks[k] != last:
                title = blocks[k].title + (f": {when}" if k in aside else "")
                lines = waiting.pop(blocks[k], ())
                heading = "\n".join([title, *["With p at rest:"] * bool(lines and program.steering), *lines])
            values[k] = values[k]._replace(block=(*values[k].block[:-1], heading))
        last = ranks[k]
    return replace(program, values=tuple(values)).with_only(positions)


def _by_rank(program: Program, ranks: Sequence[Rank]) -> list[int]:
    """The positions by rank, as far as the sources allow. Those of one rank stay together if they can."""
    values = program.values
    needs = [set(value.sources) for value in values]
    lines = program.having(Kind.TAP, Kind.PUSH)
    pushes = {values[k].slot: k for k in program.having(Kind.PUSH)}
    for k in lines:  # A tap stays on its side of the push.
        if (push := pushes[values[k].slot]) != k:
            needs[max(k, push)].add(min(k, push))
    users: list[list[int]] = [[] for _ in values]
    for k, sources in enumerate(needs):
        for source in sources:
            users[source].append(k)

    ready = {k for k, sources in enumerate(needs) if not sources}
    positions, current = [], min(ranks)
    while ready:
        _, current, k = min((ranks[k] != current, ranks[k], k) for k in ready)
        ready.remove(k)
        positions.append(k)
        for user in users[k]:
            needs[user].remove(k)
            if not needs[user]:
                ready.add(user)
    return positions
