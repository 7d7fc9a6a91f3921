"""Gives each value of the controller's difference equations a block, a name and a comment."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from unbraid.codegen.outline.blocks import MERGED, Block, Diagram, Parts
from unbraid.codegen.outline.flow import Flow, ratio
from unbraid.codegen.outline.order import arranged
from unbraid.codegen.outline.words import Multiple, Words
from unbraid.model.program import KEPT, STORED, Kind, Program
from unbraid.model.section import HEADING, HEADING_AHEAD

# The equations give a delay to four digits.
SAME_DELAY = 1e-3
_DELAY_EQUATION = re.compile(r"(w\d+) = (?:exp\(-(\d+\.?\d*(?:e[+-]\d+)?) s\)|z\^-(\d+\.?\d*)) (.*)")
# How a `Section` names a value: what it is, and an ending if it only helps to interpolate that.
_SECTION_NAME = re.compile(r"(x\d+_[a-z]+|[a-z]+\d+|.*)(.*)")


def outlined(program: Program, diagram: Diagram, dt: float) -> Program:
    """The same arithmetic, grouped and named by the blocks of the diagram.

    That is of the first section. Further ones, as for other modes, stay as they are.
    """
    sections = [value.block for value in program.values if value.block[-1:] == (HEADING,)]
    if not sections:
        return program
    ahead = {k for k, value in enumerate(program.values) if value.block == (*sections[0][:-1], HEADING_AHEAD)}
    inside = [k for k, value in enumerate(program.values) if value.block == sections[0] or k in ahead]
    parts = Parts(Flow(program, inside, ahead), diagram)
    named = _Naming(parts, inside, dt)
    program = replace(program, values=tuple(named.values))
    return arranged(program, named.blocks, parts.order, set(named.serves), ahead)


class _Naming:
    def __init__(self, parts: Parts, inside: list[int], dt: float) -> None:
        self.parts, self.flow, self.words, self.inside, self.dt = parts, parts.flow, Words(parts), inside, dt
        self.program = program = parts.flow.program
        self.values = list(program.values)
        self.blocks = {self.flow.columns[column]: block for column, block in parts.blocks.items()}
        self.blocks |= {tap: self.blocks[twin] for tap, twin in self.flow.twins.items()}
        self.counts: Counter[str] = Counter()
        self.stems: dict[int, str] = {}  # Of the names that belong to a state or a push.
        self.serves: dict[int, int] = {}  # The one state or push for which a value is computed.
        self.users: defaultdict[int, set[int]] = defaultdict(set)
        self.kept_in: defaultdict[int, set[int]] = defaultdict(set)  # The states that a value updates.
        for k, value in enumerate(self.values):
            for source in value.sources:
                self.users[source].add(k)
        # What comes after the update only stores a new state, or reads it as the state.
        for new in self.flow.news.values():
            self.users[new] &= set(inside) - self.flow.ahead
        self.roots = self._roots()
        self._name_states()
        for push in self.flow.pushes.values():
            self._name_line(push)
        sums = [k for k in inside if self.values[k].kind not in KEPT and k not in self.blocks]
        for k in reversed(sums):
            self._place(k)
        for k in sums:
            if k not in self.roots:
                self._name_sum(k)
        for k, root in self.roots.items():
            self._rename(k, self.values[root].name + self._name_parts(k)[1])
        self._move_notes_up()
        if self.flow.ahead:
            self._mark_last_sample()

    def _mark_last_sample(self) -> None:
        """Its signals, but not the states and delay lines that they lead to."""
        for k in set(self.inside) - self.flow.ahead - self.stems.keys():
            if self.values[self.serves.get(k, k)].kind not in KEPT:
                self._rename(k, f"last_{self.values[k].name}", self.values[k].note)

    def _name_parts(self, k: int) -> tuple[str, ...]:
        match = _SECTION_NAME.fullmatch(self.program.values[k].name)
        assert match
        return match.groups()

    def _roots(self) -> dict[int, int]:
        """For each value that only helps a schedule to interpolate another, that other."""
        roots: dict[int, int] = {}
        for k in reversed(self.inside):
            ends = {roots.get(user, user) for user in self.users[k]}
            if self.values[k].kind not in KEPT and self._name_parts(k)[1] and len(ends) == 1:
                roots[k] = min(ends)
        return roots

    def _rename(self, k: int, name: str, note: str = "") -> None:
        self.values[k] = self.values[k]._replace(name=name, note=note)

    def _numbered(self, stem: str) -> str:
        self.counts[stem] += 1
        return f"{stem}{'_' * stem[-1].isdigit()}{self.counts[stem] - 1}"

    def _name_states(self) -> None:
        """Each block has an array of its own."""
        for k in self.inside:
            if self.values[k].kind is Kind.STATE:
                self.stems[k] = self._numbered(self.blocks[k].stem)
                self._rename(k, self.blocks[k].stem)
            if self.values[k].kind in STORED:
                state = k if k in self.stems else self.program.compensated_by(k)
                self.kept_in[self.flow.chosen(self.program.updates[k])].add(state)

    def _name_line(self, push: int) -> None:
        values, form = self.program.values, self.flow.forms[push]
        taps = [k for k in self.inside if values[k].kind is Kind.TAP and values[k].slot == values[push].slot]
        self.serves[push], block = push, self.blocks.setdefault(push, self.blocks[taps[0]])
        if sent := self.words.multiple(push):
            stem = self.stems[push] = sent.signal
            self._rename(push, f"{stem}_past", f"Delay line of {sent}")
        else:
            stem = self.stems[push] = self._numbered(f"{block.stem}_line")
            self._rename(push, stem, f"Delay line, driven by {self.words.sources(form, block)}")
        for k in taps:
            self.words.taps[k] = f"delayed {sent.meaning}" if sent else stem
            self._rename(k, f"{stem}_ago{self.flow.lag(k)}")
        self._name_delays(taps, stem, sent)

    def _name_delays(self, taps: list[int], stem: str, sent: Multiple | None) -> None:
        """Each is one tap of a line, or is interpolated between two."""
        values = self.program.values
        # With manual loops, a tap first passes a selection.
        passed = {k: k for k in taps} | {
            j: k for k in taps for j in self.users[k] if values[j].kind is Kind.SELECT
        }
        for k in passed.keys() - taps:
            self.blocks[k] = self.blocks[passed[k]]
            self._rename(k, f"{self.values[passed[k]].name}_valid")
        between = {user for k in passed for user in self.users[k] if values[user].name.startswith("delayed")}
        for k in sorted(between | {k for k in passed if self.users[k] - between - passed.keys()}):
            read = [passed[j] for j in ([k] if k in passed else values[k].sources) if j in passed]
            self.blocks[k] = self.blocks[read[0]]
            if values[read[0]].sources:
                self._rename(k, f"{stem}_late", f"{sent or stem}, with the delay that the schedule gives")
                continue
            lag = float(np.dot([1] if k in passed else values[k].numbers, list(map(self.flow.lag, read))))
            if w := self._in_equations(self.blocks[k], lag, sent.meaning if sent else ""):
                self.words.taps |= dict.fromkeys(read, w)
                # The feedforward numbers its delays anew.
                late = Multiple(
                    f"forward_{w}" if self.blocks[k] == self.parts.forward else w,
                    w,
                    sent.factor if sent else 0.0,
                )
                self._rename(k, late.name, f"{late}; its delay in samples is {lag:.6g}")
            elif k in between:
                self._rename(k, f"{stem}_late", f"{sent or stem}, delayed by {lag:.6g} samples")
            elif sent and not sent.whole:
                self._rename(k, self.values[k].name, f"{sent}, delayed")

    def _in_equations(self, block: Block, lag: float, sent: str) -> str:
        """The name of the one w with this delay and this signal. A sum of several has no name."""
        found = []
        for match in filter(None, map(_DELAY_EQUATION.fullmatch, block.equations)):
            name, time, samples, signal = match.groups()
            stated = float(time) / self.dt if time else float(samples)
            same = signal == sent if sent else not signal.isalnum()
            if same and math.isclose(stated, lag, rel_tol=SAME_DELAY):
                found.append(name)
        return found[0] if len(found) == 1 else ""

    def _place(self, k: int) -> None:
        """The block of a sum, once its users have theirs."""
        form, users, parts = self.flow.forms[k], self.users[k], self.parts
        served = self.kept_in[k] | {self.serves.get(user, -1) for user in users}
        alone = len(served) == 1 and -1 not in served
        if alone and (k in self.roots or parts.fits(form, self.blocks[min(served)])):
            self.serves[k], self.blocks[k] = min(served), self.blocks[min(served)]
        elif k in self.roots:
            self.blocks[k] = self.blocks[self.roots[k]]
        elif match := parts.matching(form):
            self.blocks[k] = match[0].block
        else:
            wanted = {self.blocks.get(user, MERGED) for user in users | self.kept_in[k]}
            sole = (
                min(blocks)
                for blocks in (set() if MERGED in wanted else wanted, parts.made_of(form))
                if len(blocks) == 1
            )
            self.blocks[k] = next((block for block in sole if parts.fits(form, block)), MERGED)

    def _name_sum(self, k: int) -> None:
        form, block, what = self.flow.forms[k], self.blocks[k], self._name_parts(k)[0]
        if (served := self.serves.get(k)) is not None:
            role = "in" if what.startswith("sent") else what.partition("_")[2] or "part"
            is_state = self.values[served].kind is Kind.STATE
            sent = not is_state and self.words.multiple(k)
            if sent:
                self._rename(k, sent.name, str(sent))
            else:
                self._rename(k, f"{self.stems[served]}_{role}", self.words.state(served) if is_state else "")
        elif what.startswith("out") and ratio(form, self.flow.outputs[int(what[3:]) - 1]):
            self._rename(k, f"move{what[3:]}", f"The move of u{what[3:]}, from {self.words.sources(form)}")
        elif multiple := self.words.multiple(k):
            self._rename(k, multiple.name, "" if str(multiple) == multiple.name else str(multiple))
        elif form.any():
            sources = self.words.sources(form, None if block == MERGED else block)
            self._rename(k, self._numbered(f"{block.stem}_sum"), f"From {sources}")

    def _move_notes_up(self) -> None:
        """Of the values that make up one thing, only the first has the comment."""
        first: dict[int, int] = {}
        for k in (k for k in self.inside if self.values[k].kind not in KEPT):
            thing = self.serves.get(k, k)
            top = first.setdefault(
                thing if self.values[thing].kind is Kind.STATE else self.roots.get(k, k), k
            )
            if top != k and (note := self.values[k].note):
                self.values[k] = self.values[k]._replace(note="")
                self.values[top] = self.values[top]._replace(note=note)
