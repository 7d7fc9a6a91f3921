"""Finds the blocks and signals of the report's diagram in a flattened controller.

A stored design has no more than its matrices and the text of its equations, so all is found from what drives
each state and what that state drives. What cannot be told apart is named as merged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.codegen.outline.flow import Flow, entering_with, less, ratio
from unbraid.model.lti.matrices import Array


@dataclass(frozen=True, kw_only=True)
class Diagram:
    """What the report shows of a controller."""

    layout: str = ""  # As that of a `Design`.
    formulas: Sequence[str] = ()
    equations: Sequence[str] = ()  # Those of PID loops come first.
    loops: Sequence[int] = ()  # The output that each PID loop controls.
    feedforward: Sequence[str] = ()  # Its equations.
    modal: bool = False  # Whether the states were transformed, so that each may mix several blocks.
    sensor: bool = False


class Block(NamedTuple):
    stem: str  # Of the names in the code.
    short: str  # Within a comment.
    title: str
    equations: tuple[str, ...] = ()


class Signal(NamedTuple):
    name: str
    form: Array
    block: Block
    meaning: str
    to_scale: bool = True  # Else it is known only up to a factor.


EARLIER = Block("earlier", "earlier measurements", "Earlier measurements")
RECOVERY = Block("recovery", "the anti-windup's model", "Anti-windup: the model of the plant")
MERGED = Block("merged", "merged sums", "Sums across the blocks")


class Parts:
    """`blocks` has the block of each column of the memory, and `order` all blocks as the signal passes them.

    `signals` are those of the diagram that were found. `errors` are the ones among them that y enters by.
    """

    def __init__(self, flow: Flow, diagram: Diagram) -> None:
        self.flow, self.diagram = flow, diagram
        self.blocks: dict[int, Block] = {}
        self.order: list[Block] = []
        self.signals: list[Signal] = []
        self.errors: list[Signal] = []
        self.summands: list[tuple[Signal, Array]] = []  # Of u, each with the columns that are its own.
        by_r, by_y, by_d = (flow.driven_by(columns) for columns in (flow.r, flow.y, flow.d))
        earlier = flow.taps & by_y & ~flow.written[:, ~flow.y & ~flow.excess].any(axis=1)
        self.closed = flow.memory & by_y & ~earlier
        self.of_references, self.of_disturbances = by_r & ~by_y & ~by_d, by_d & ~by_y & ~by_r
        # Where the weights move with a schedule, no sum is one fixed multiple of a signal.
        self.fixed_weights = not (diagram.modal or flow.program.steering)
        self.forward = Block(
            "forward",
            "the feedforward",
            "Feedforward g of the measured disturbances d",
            tuple(diagram.feedforward),
        )
        self._claim(earlier, EARLIER)
        self._claim(self.of_disturbances, self.forward)
        self._claim(~(by_r | by_y | by_d), RECOVERY)
        seen = self._seen(earlier)
        if diagram.layout == "feedforward":
            self._feedforward_layout(seen)
        elif diagram.layout == "internal model":
            self._internal_model()
        else:
            self._one_controller(seen)
        self.order.append(MERGED)

    def _claim(self, columns: Array, block: Block) -> None:
        """The memory among these columns that has no block yet."""
        for column in np.flatnonzero(columns & self.flow.memory).tolist():
            self.blocks.setdefault(column, block)
        self.order.append(block)

    def _add(
        self, letter: str, forms: Array, block: Block, meaning: str, *, to_scale: bool = True
    ) -> list[Signal]:
        """In `meaning`, # stands for the signal's number."""
        found = [
            Signal(f"{letter}{k}", form, block, meaning.replace("#", str(k)), to_scale)
            for k, form in enumerate(forms, 1)
        ]
        self.signals += found
        return found

    def _equations(self, letters: str) -> tuple[str, ...]:
        return tuple(line for line in self.diagram.equations if line.startswith(tuple(letters)))

    def _seen(self, earlier: Array) -> Array | None:
        """What the states in the loop take in place of each measurement: it, less what is expected of it."""
        flow = self.flow
        if not self.fixed_weights:
            return None
        forms = entering_with(flow.written[self.closed], flow.y, ~(self.closed | flow.y | flow.excess))
        if forms is None:
            return None
        # An extrapolated measurement has weights that add up to one.
        totals = 1 + np.diag(forms[:, earlier] @ flow.written[earlier][:, flow.y])
        return np.asarray(forms / totals[:, None]) if totals.all() else None

    def _on_error(self, seen: Array | None) -> Array | None:
        """r - y, if that is all that the loop sees of the references."""
        flow = self.flow
        if seen is None or flow.r.sum() != len(seen) or seen[:, self.of_references & flow.memory].any():
            return None
        return None if less(-seen[:, flow.r], np.eye(len(seen))).any() else -seen

    def _feedforward_layout(self, seen: Array | None) -> None:
        """u = X r + K (y - T r)."""
        flow, ahead = self.flow, self.of_references
        X = Block("decoupler", "X", "Decoupler X, from r to f", self._equations("fw"))
        T = Block("response", "T", "Designed response T", self._responses)
        both = Block(
            "reference", "X and T", "Decoupler X and designed response T, merged", X.equations + T.equations
        )
        error = Block("error", "e", "Error e = y - T r")
        K = Block("feedback", "K", "Feedback K, from e to c", self._equations("c"))
        if self.diagram.modal:
            self._claim(ahead, both)
            self._claim(
                flow.memory,
                Block("modes", "the merged feedback", "Feedback K, merged with X and T", K.equations),
            )
            return
        in_T = flow.behind(flow.written[self.closed])
        if seen is None:
            # The feedback of a schedule integrates each error, so what does not reach its states is not of T.
            in_X, in_T = ahead, in_T | self.fixed_weights
            K = K._replace(equations=(*K.equations, "e = y - T r is merged into the sums"))
        else:
            c = flow.outputs * self.closed + flow.outputs[:, flow.y] / np.diag(seen[:, flow.y]) @ seen
            rest = less(flow.outputs, c)
            in_X = flow.behind(rest * ahead)
            self._add("expected", -seen * ahead, T, "(T r)#")
            self.errors = self._add("e", seen, error, "e#")
            self.summands = [(signal, self.closed | flow.y) for signal in self._add("c", c, K, "c#")]
            for letter, own, block in (("f", ahead, X), ("g", self.of_disturbances, self.forward)):
                self.summands += [
                    (signal, own) for signal in self._add(letter, rest * own, block, f"{letter}#")
                ]
        self._claim(ahead & ~in_T, X)
        self._claim(ahead & in_X, both)
        self._claim(ahead, T)
        self.order.append(error)
        self._claim(flow.memory, K)

    def _internal_model(self) -> None:
        """u = X v, where v = r + F (T v - y). Only some stored designs have an F that is not 1."""
        flow, F = self.flow, self._equations("c")
        X = Block("decoupler", "X", "Decoupler X, from v to u", self._equations("uw"))
        T = Block("response", "T", "Designed response T", (*self._responses, "e = T v - y", *F))
        if any("[" in line for line in F):
            T = T._replace(
                stem="model", short="T and F", title="Designed response T and load filter F, merged"
            )
        both = Block(
            "loop", "the loop", "Decoupler X and the internal model, merged", X.equations + T.equations
        )
        corrected = Block("corrected", "v", "Corrected reference v = r + c")
        if self.diagram.modal:
            self._claim(flow.memory, both)
            return
        # A part of T or F returns to v, and so reaches all that some reference drives directly.
        looped = np.zeros(len(flow.columns), bool)
        for driven in flow.written[:, flow.r].T != 0:
            looped |= self.closed & flow.follows[driven].all(axis=0) & driven.any()
        after = self.closed & ~looped
        returning = flow.driven_by(flow.y) & ~after
        v = entering_with(np.vstack([flow.written[after], flow.outputs]), flow.r, returning)
        if v is None or not (self.fixed_weights and after.any()):
            self._claim(looped, both)
        else:
            self._claim(looped, T)
            # Sampling gives T a direct term, which scales v if T is diagonal, and else mixes it.
            if (flow.follows[looped][:, flow.r].sum(axis=1) == 1).all() and not flow.d.any():
                self.errors = self._add("v", v, corrected, "v#", to_scale=False)
                self.order.append(corrected)
        self._claim(flow.memory, X)
        self._add_outputs(X)

    def _one_controller(self, seen: Array | None) -> None:
        """u = K e, where K may be PID loops and blocks; or u = K [r; y]."""
        flow, diagram, errors = self.flow, self.diagram, self._on_error(seen)
        equations, count = tuple(diagram.equations), len(diagram.loops)
        if errors is not None:
            self.order.append(error := Block("error", "e", "Error e = r - y"))
            self.errors = self._add("e", errors, error, "e#")
        if not count or diagram.modal:
            title = "PID loops and blocks, merged" if count else "Controller K"
            self._claim(flow.memory, whole := Block("controller", "K", title, equations))
            self._add_outputs(whole)
            return
        # A block takes the integrator of a loop, but the states of a loop take no other state.
        taken = (flow.written[:, self.closed] != 0).sum(axis=1)
        first = self.closed & ~flow.taps & (taken == (np.diag(flow.written) != 0))
        measured = flow.follows[:, flow.y]
        for k, output in enumerate(diagram.loops, 1):
            own = first & measured[:, output] & (measured.sum(axis=1) == 1)
            self._claim(own, Block(f"pid{k}", f"loop {k}", f"PID loop {k}", equations[k - 1 : k]))
        self._claim(
            flow.memory, Block("decoupler", "the blocks", "Blocks of the decoupler", equations[count:])
        )
        self._add_outputs(MERGED)

    def _add_outputs(self, block: Block) -> None:
        """Without a feedforward, the moves of u are signals of this block."""
        if self.fixed_weights and not self.flow.d.any():
            self._add("move", self.flow.outputs, block, "u#")

    @property
    def _responses(self) -> tuple[str, ...]:
        sensed = ("The sensor's model follows T.",) * self.diagram.sensor
        return (*(f"Output {k}: {text}" for k, text in enumerate(self.diagram.formulas, 1)), *sensed)

    def matching(self, form: Array) -> tuple[Signal, float] | None:
        """The signal of which the form is a multiple, but for anti-windup, and the factor."""
        form = form * ~self.flow.excess
        return next(
            ((signal, factor) for signal in self.signals if (factor := ratio(form, signal.form))), None
        )

    def taken_apart(self, form: Array, *, merged: bool = False) -> tuple[list[Signal], Array]:
        """The errors that the form holds, and the rest. Of a `merged` sum, the blocks' outputs come first."""
        taken = []
        for signal, own in self.summands if merged else ():
            if factor := ratio(form * own, signal.form * own):
                taken.append(signal)
                form = less(form, factor * signal.form)
        for error, column in zip(self.errors, np.flatnonzero(self.flow.y), strict=False):
            if form[column] and form[error.form != 0].all():  # Else taking it out would add terms.
                taken.append(error)
                form = less(form, form[column] / error.form[column] * error.form)
        return taken, form

    def made_of(self, form: Array) -> set[Block]:
        """The blocks whose memory the form holds; or if it holds errors alone, theirs."""
        errors, rest = self.taken_apart(form)
        blocks = {self.blocks[column] for column in np.flatnonzero(rest * self.flow.memory).tolist()}
        return blocks or {error.block for error in errors if not rest.any()}

    def fits(self, form: Array, block: Block) -> bool:
        """Whether the form depends on none of r, y and d that the block's memory does not depend on."""
        flow = self.flow
        own = np.array([self.blocks.get(column) == block for column in range(len(form))])
        extra = set(flow.letters[flow.behind(form)]) - set(flow.letters[flow.behind(own)])
        return not extra & {"r", "y", "d"}
