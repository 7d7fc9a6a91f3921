"""Machine code from LLVM's text form."""

import contextlib
import struct
import threading

from llvmlite import binding

_LOCK = threading.Lock()  # LLVM is not made for several threads at once.


def literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class Instructions:
    """The body of a function, as it is being written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def __call__(self, instruction: str) -> str:
        """Append an instruction that has a result, and return the name of that."""
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def add(self, *lines: str) -> None:
        self.lines += lines

    def local(self, element: str) -> str:
        """The address of a new variable. LLVM keeps those in registers that stand first in the function."""
        self.lines.insert(0, f"%v{len(self.lines)} = alloca {element}")
        return f"%v{len(self.lines) - 1}"

    def at(self, first: str, position: int | str, element: str = "double") -> str:
        """The address of an element of an array."""
        return self(f"getelementptr {element}, ptr {first}, i64 {position}")

    def load(self, first: str, position: int | str, element: str = "double") -> str:
        return self(f"load {element}, ptr {self.at(first, position, element)}")

    def store(self, value: str, first: str, position: int | str, element: str = "double") -> None:
        self.lines.append(f"store {element} {value}, ptr {self.at(first, position, element)}")

    def call(self, result: str, function: str, element: str, *arguments: str) -> str:
        """One of LLVM's own functions, whose arguments are all of one type."""
        self.declarations.add(f"declare {result} @{function}({', '.join([element] * len(arguments))})")
        return self(f"call {result} @{function}({', '.join(f'{element} {one}' for one in arguments)})")

    def function(self, signature: str) -> str:
        return "\n".join([*sorted(self.declarations), f"define {signature} {{", *self.lines, "}"])


class MachineCode:
    """The function @entry of a text. Its `address` holds as long as this object lives.

    Optimised or not, it rounds alike: no instruction here allows LLVM to fuse or reorder arithmetic.
    """

    def __init__(self, text: str, *, optimised: bool = False) -> None:
        with _LOCK:
            module, machine = binding.parse_assembly(text), _this_machine(effort=2 if optimised else 0)
            if optimised:
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                options = binding.create_pipeline_tuning_options(speed_level=1)
                options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
                passes = binding.create_pass_builder(machine, options)
                passes.getModulePassManager().run(module, passes)
            self._engine = binding.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address = int(self._engine.get_function_address("entry"))


def _this_machine(effort: int) -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):  # Where LLVM cannot ask the processor, it uses what all have.
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_default_triple()
    return target.create_target_machine(features=features, opt=effort, jit=True)
