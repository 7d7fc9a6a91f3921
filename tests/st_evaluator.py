"""Runs Structured Text, by translating tree-sitter's parse tree to Python once.

The parser is a third party's, and the meaning is ours. It is as strict as the strictest PLC: a name must be
declared once and not be reserved, nothing is converted without being asked, and a comparison of NaN, an
overflow or an index out of range stops the run.
"""

import itertools
import math
import operator
import re
import struct
from typing import NamedTuple

import numpy as np
import tree_sitter
import tree_sitter_iec61131_3_st

PARSER = tree_sitter.Parser(tree_sitter.Language(tree_sitter_iec61131_3_st.language()))
REALS = {"REAL": np.float32, "LREAL": np.float64}
INTEGERS = {"DINT": 2**31, "LINT": 2**63}
BITS = {"WORD": 2**16, "DWORD": 2**32, "LWORD": 2**64}
# The standard's keywords, types, functions and blocks, and those that CODESYS and TwinCAT add.
RESERVED = """abs abstract acos action add adr and and_then andn any array asin at atan atan2 bit bitadr bool
by byte cal calc calcn case cd char class clk concat configuration constant continue cos ctd ctu ctud cu cv
date date_and_time delete dint div do dt dword else elsif en eno eq et exit exp expt extends f_edge f_trig
false final find for from function function_block ge gt if implements in indexof ini initial_step insert int
interface internal interval jmp jmpc jmpcn ld ldate ldn ldt le left len limit lint ln log lreal lt ltime ltod
lword max method mid min mod move mul mux namespace ne non_retain not null of on or or_else orn overlap
override params persistent pointer priority private program property protected pt public pv q q1 qd qu r r1
r_edge r_trig read_only read_write real ref ref_to reference repeat replace resource ret retain retc retcn
return right rol ror rs s s1 sel shl shr sin single sint sizeof sqrt sr st step stn string struct sub super
tan task then this time time_of_day to tod tof ton tp transition true trunc trunc_int type udint uint ulint
union until using usint var wchar while with word wstring xor xorn"""
ILLEGAL = re.compile(rf"({'|'.join(RESERVED.split())}|(end|var|any)_({'|'.join(RESERVED.split())}))", re.I)
IDENTIFIER = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")
REAL_DIGITS = re.compile(r"\d+\.\d+(E-?\d+)?")
COMPARISONS = {"=": "eq", "<>": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


class Rejected(Exception):
    """A compiler would not take the text."""


class Stopped(Exception):
    """A PLC would stop."""


class Declared(NamedTuple):
    section: str
    type: str
    shape: tuple
    initial: tuple  # As it is written.


class Unit(NamedTuple):
    returns: str
    variables: dict  # By their names in lower case.


def text(node):
    return node.text.decode()


def require(condition, node, what):
    if not condition:
        raise Rejected(f"line {node.start_point.row + 1}: {what}: {text(node)[:80]}")


def parse(source):
    root = PARSER.parse(source.encode("ascii")).root_node
    require(not root.has_error, root, "syntax")
    return root


class Library:
    """The functions and function blocks of a text. `library["name"]()` makes an instance of a block."""

    def __init__(self, source):
        self.units, self.scope = {}, dict(_RUNTIME)
        for node in parse(source).named_children:
            if node.type != "comment":
                exec(_Translation(self, node).python, self.scope)

    def __getitem__(self, name):
        return self.scope[f"u_{name.lower()}"]


class Instance:
    """Call it with inputs by name, and read outputs by `instance["name"]`."""

    def __call__(self, **inputs):
        for name, value in inputs.items():
            declared = self.variables[name.lower()]
            assert declared.section == "var_input"
            setattr(self, f"v_{name.lower()}", REALS.get(declared.type, bool)(value))
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            self.body()

    def __getitem__(self, name):
        assert self.variables[name.lower()].section == "var_output"
        return getattr(self, f"v_{name.lower()}")


def _number(value):
    if value != value:
        raise Stopped("a NaN was compared or converted")
    return value


def _within(value, low, end):
    if not low <= value < end:
        raise Stopped(f"{value} is outside {low}..{end - 1}")
    return value


_RUNTIME = {
    "Instance": Instance,
    "operator": operator,
    "number": _number,
    "within": _within,
    "divide": lambda a, b: abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1),
    "modulo": lambda a, b: abs(a) % abs(b) * (-1 if a < 0 else 1),
    "DWORD": lambda value: struct.unpack("I", value.tobytes())[0],
    "LWORD": lambda value: struct.unpack("Q", value.tobytes())[0],
    **REALS,
}


class _Translation:
    """Of one function or block. An expression gives its Python and its type."""

    def __init__(self, library, node):
        self.library, self.variables = library, {}
        self.name = self.new_name(node.child_by_field_name("name"))
        returns = node.child_by_field_name("return_type")
        self.returns = text(returns) if returns else ""
        if returns:
            self.variables[self.name] = Declared("result", self.returns, (), ())
        for section in node.named_children:
            if section.type.startswith("var_"):
                constant = any(text(child) == "CONSTANT" for child in section.named_children)
                for child in section.named_children:
                    if child.type == "variable_declaration":
                        self.declare(child, "constant" if constant else section.type)
        body = self.block(node.children_by_field_name("body"))
        library.units[self.name] = Unit(self.returns, self.variables)
        if returns:
            inputs = ", ".join(f"v_{name}" for name, v in self.variables.items() if v.section == "var_input")
            lines = [f"def u_{self.name}({inputs}):", *body, f" return v_{self.name}"]
        else:
            kept = {name: v for name, v in self.variables.items() if v.section != "var_temp"}
            lines = [f"class u_{self.name}(Instance):", f" variables = {self.hoisted(self.variables)}"]
            lines += [" def __init__(self):", *(f"  self.v_{n} = {self.first(v)}" for n, v in kept.items())]
            lines += [" def body(self):", *(f" {line}" for line in body)]
        self.python = "\n".join(lines)

    def new_name(self, node):
        name = text(node).lower()
        require(IDENTIFIER.fullmatch(name) and not ILLEGAL.fullmatch(name), node, "not a legal name")
        require(name not in self.variables and name not in self.library.units, node, "declared twice")
        return name

    def declare(self, node, section):
        kind, shape = node.child_by_field_name("type"), ()
        if kind.type == "array_type":
            ranges = [text(child).split("..") for child in kind.children_by_field_name("range")]
            require(all(low == "0" for low, _ in ranges), node, "an array starts at 0")
            kind, shape = kind.child_by_field_name("element_type"), tuple(int(r[1]) + 1 for r in ranges)
        kind = text(kind)
        known = kind.removeprefix("POINTER TO ") in (*REALS, *INTEGERS, *BITS, "BOOL")
        require(known or kind.lower() in self.library.units, node, "unknown type")
        initial = tuple(
            text(child) for child in node.children_by_field_name("initial_value") if child.is_named
        )
        require(len(initial) in (0, math.prod(shape)), node, "wrong number of initial values")
        require(initial or section != "constant", node, "a constant needs a value")
        for value in initial:
            self.value(value.removeprefix("-"), kind, node)
        for name in node.children_by_field_name("names"):
            if name.is_named:
                self.variables[self.new_name(name)] = Declared(section, kind, shape, initial)

    def value(self, digits, kind, node):
        if kind in REALS:
            require(REAL_DIGITS.fullmatch(digits), node, "not a real literal")
            require(float(digits) <= float(np.finfo(REALS[kind]).max), node, "too large")
            return REALS[kind](float(digits))
        require(re.fullmatch(r"\d+|16#[0-9A-F]+", digits), node, "not a whole number")
        value = int(digits[3:], 16) if "#" in digits else int(digits)
        require(value < (INTEGERS | BITS).get(kind, 0), node, f"not a {kind}")
        return value

    def first(self, declared):
        if declared.type.lower() in self.library.units:
            return f"u_{declared.type.lower()}()"
        values = [int(v[3:], 16) if "#" in v else v for v in declared.initial]
        convert = REALS.get(declared.type, bool if declared.type == "BOOL" else int)
        values = [convert(float(v)) for v in values or [0] * math.prod(declared.shape)]
        return f"list({self.hoisted(values)})" if declared.shape else self.hoisted(values[0])

    def hoisted(self, value):
        name = f"k{len(self.library.scope)}"
        self.library.scope[name] = value
        return name

    def block(self, nodes):
        nodes = [node for node in nodes if node.is_named and node.type not in ("comment", "empty_statement")]
        return [f" {line}" for node in nodes for line in getattr(self, node.type)(node)] or [" pass"]

    def assignment_statement(self, node):
        target, kind = self.place(node.child_by_field_name("left"), writing=True)
        return [f"{target} = {self.typed(node.child_by_field_name('right'), kind)}"]

    def if_statement(self, node):
        lines = [f"if {self.typed(node.child_by_field_name('condition'), 'BOOL')}:"]
        lines += self.block(node.children_by_field_name("consequence"))
        for clause in node.named_children:
            if clause.type in ("elsif_clause", "else_clause"):
                condition = clause.child_by_field_name("condition")
                lines.append(f"elif {self.typed(condition, 'BOOL')}:" if condition else "else:")
                lines += self.block(clause.children_by_field_name("body"))
        return lines

    def for_statement(self, node):
        counter, kind = self.place(node.child_by_field_name("control"), writing=True)
        require(kind in INTEGERS and not node.child_by_field_name("step"), node, "not a plain loop")
        start, end = (self.typed(node.child_by_field_name(key), kind) for key in ("start", "end"))
        return [
            f"for {counter} in range({start}, {end} + 1):",
            *self.block(node.children_by_field_name("body")),
        ]

    def invocation_statement(self, node):
        call = node.named_children[0]
        instance, lines = call.child_by_field_name("function"), []
        for argument in call.child_by_field_name("arguments").named_children:
            target, kind = self.member(instance, argument.child_by_field_name("name"), writing=True)
            lines.append(f"{target} = {self.typed(argument.child_by_field_name('value'), kind)}")
        return [*lines, f"{self.place(instance)[0]}.body()"]

    def member(self, instance, name, *, writing):
        owner, kind = self.place(instance)
        unit = self.library.units.get(kind.lower())
        found = unit and unit.variables.get(text(name).lower())
        require(found and found.section == ("var_input" if writing else "var_output"), name, "no such port")
        return f"{owner}.v_{text(name).lower()}", found.type

    def place(self, node, *, writing=False):
        if node.type == "member_access_expression":
            return self.member(*map(node.child_by_field_name, ("object", "member")), writing=writing)
        indices = [child for child in node.children_by_field_name("index") if child.is_named]
        name = text(node.child_by_field_name("object") if indices else node).lower()
        require(name in self.variables, node, "not declared")
        section, kind, shape, _ = self.variables[name]
        require(not writing or section not in ("constant", "var_input"), node, "may not be written")
        require(len(indices) == len(shape), node, "wrong number of indices")
        # A temporary is a local of Python, so that reading it before it is set is an error.
        python = f"v_{name}" if self.returns or section == "var_temp" else f"self.v_{name}"
        terms = []
        for k, (index, size) in enumerate(zip(indices, shape, strict=True)):
            term = self.typed(index, "DINT")
            require(not term.isdigit() or int(term) < size, node, "index out of range")
            term = term if term.isdigit() else f"within({term}, 0, {size})"
            terms.append(f"{term} * {math.prod(shape[k + 1 :])}" if shape[k + 1 :] else term)
        return (f"{python}[{' + '.join(terms)}]" if terms else python), kind

    def typed(self, node, kind):
        python, found = self.expression(node)
        if found.startswith("ADDRESS OF "):
            fitting = {"ADDRESS OF REAL": "POINTER TO DWORD", "ADDRESS OF LREAL": "POINTER TO LWORD"}
            found = fitting.get(found)
        require(found == kind, node, f"a {found} where a {kind} is needed")
        return python

    def expression(self, node):
        field = node.child_by_field_name
        match node.type:
            case "identifier" | "index_expression" | "member_access_expression":
                return self.place(node)
            case "boolean_literal":
                return str(text(node) == "TRUE"), "BOOL"
            case "integer_literal":
                return str(self.value(text(node), "DINT", node)), "DINT"
            case "typed_literal":
                kind, _, digits = text(node).partition("#")
                return self.hoisted(self.value(digits, kind, node)), kind
            case "parenthesized_expression":
                python, kind = self.expression(node.named_children[0])
                return f"({python})", kind
            case "address_of_expression":
                python, kind = self.place(field("operand"))
                return f"(lambda: {python})", f"ADDRESS OF {kind}"
            case "dereference_expression":
                python, kind = self.place(field("pointer"))
                require(kind.startswith("POINTER TO "), node, "not a pointer")
                return f"{kind.split()[-1]}({python}())", kind.split()[-1]
            case "unary_expression" if text(node.children[0]) == "NOT":
                return f"(not {self.typed(field('operand'), 'BOOL')})", "BOOL"
            case "unary_expression" if text(node.children[0]) == "-":
                python, kind = self.expression(field("operand"))
                require(kind in REALS or kind in INTEGERS, node, "not a number")
                return f"-{python}", kind
            case "binary_expression":
                return self.binary(node)
            case "call_expression":
                return self.call(node, text(field("function")), field("arguments").named_children)
        return require(False, node, f"{node.type} is not allowed")

    def binary(self, node):
        """A long sum leans to the left, further than Python may recurse."""
        chain = []
        while node.type == "binary_expression":
            chain.append(node)
            node = node.child_by_field_name("left")
        left, kind = self.expression(node)
        for node in reversed(chain):
            sign, right = text(node.children[1]), self.typed(node.child_by_field_name("right"), kind)
            if sign in COMPARISONS:
                left, kind = f"operator.{COMPARISONS[sign]}(number({left}), number({right}))", "BOOL"
            elif sign in ("AND", "OR") and (kind == "BOOL" or kind in BITS):
                left = f"({left} {'&' if sign == 'AND' else '|'} {right})"  # Both sides are always computed.
            elif kind in REALS and sign in "+-*/":
                left = f"{left} {sign} {right}"
            else:
                require(kind in INTEGERS and sign in ("+", "-", "*", "/", "MOD"), node, f"not for a {kind}")
                function = {"/": "divide", "MOD": "modulo"}.get(sign)
                left = f"{function}({left}, {right})" if function else f"{left} {sign} {right}"
                left = f"within({left}, {-INTEGERS[kind]}, {INTEGERS[kind]})"
        return left, kind

    def call(self, node, name, arguments):
        if (unit := self.library.units.get(name.lower())) and unit.returns:
            kinds = [v.type for v in unit.variables.values() if v.section == "var_input"]
            require(len(kinds) == len(arguments), node, "wrong number of arguments")
            given = itertools.starmap(self.typed, zip(arguments, kinds, strict=True))
            return f"u_{name.lower()}({', '.join(given)})", unit.returns
        source, _, target = name.partition("_TO_")
        last, kind = self.expression(arguments[-1])
        match name, len(arguments):
            case "SEL", 3:
                condition, otherwise = self.typed(arguments[0], "BOOL"), self.typed(arguments[1], kind)
                return f"({last} if {condition} else {otherwise})", kind
            case "LIMIT", 3:
                low, value = (self.typed(argument, kind) for argument in arguments[:2])
                return f"min(max(number({value}), number({low})), number({last}))", kind
            case "MIN" | "MAX", 2:
                return f"{name.lower()}(number({self.typed(arguments[0], kind)}), number({last}))", kind
            case "ABS", 1:
                return f"abs({last})", kind
            case "TRUNC", 1 if kind in REALS:
                return f"within(int(number({last})), -2**31, 2**31)", "DINT"
            case _, 1 if source == kind and kind in REALS and target == "DINT":
                return f"within(round(number({last})), -2**31, 2**31)", target
            case _, 1 if source == kind and kind in (*INTEGERS, "BOOL") and target in REALS:
                return f"{target}({last})", target
        return require(False, node, "no such function")
