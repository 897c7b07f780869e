"""Count the machine instructions that compiled code executes, by stepping through a forked copy.

Virtual machines seldom have hardware counters, and formulas do not say what the compiler kept.
Needs Linux on x86-64, and objdump.
"""

import ctypes
import os
import platform
import re
import shutil
import signal
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

_TRACE_ME, _PEEK_USER, _SINGLE_STEP = 0, 3, 9
_INSTRUCTION_POINTER = 128  # its offset in struct user
_LONGEST_INSTRUCTION, _SLOT, _NOP = 15, 32, b"\x90"
_ARITHMETIC = re.compile(r"v?(fn?m(?:add|sub)\d+|mul|add|sub|div|sqrt)([ps])d\s")
_KINDS = {"mul": "multiply", "add": "add", "sub": "add", "div": "divide", "sqrt": "divide"}


def can_count() -> bool:
    is_supported = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return is_supported and shutil.which("objdump") is not None


def count_operations(function: Callable[[], object]) -> dict[str, int]:
    """Return one call's "instructions", and its "fused", "multiply", "add" and "divide" on doubles.

    Only code made at run time is counted, which leaves out the interpreter and the C library.
    """
    ranges = _generated_code()
    visits = {
        address: count
        for address, count in _trace(function).items()
        if any(address in code for code in ranges)
    }
    totals = dict.fromkeys(("instructions", "fused", "multiply", "add", "divide"), 0)
    for count, text in zip(visits.values(), _disassemble(visits), strict=True):
        totals["instructions"] += count
        if match := _ARITHMETIC.match(text):
            doubles = 1 if match[2] == "s" else 8 if "zmm" in text else 4 if "ymm" in text else 2
            totals[_KINDS.get(match[1], "fused")] += count * doubles
    return totals


def _generated_code() -> list[range]:
    """The executable memory that no file backs."""
    mappings = (line.split() for line in Path("/proc/self/maps").read_text().splitlines())
    return [
        range(*(int(end, 16) for end in fields[0].split("-")))
        for fields in mappings
        if "x" in fields[1] and len(fields) == 5
    ]


def _trace(function: Callable[[], object]) -> Counter[int]:
    ptrace = ctypes.CDLL(None).ptrace
    ptrace.argtypes, ptrace.restype = [ctypes.c_long] * 4, ctypes.c_long
    child = os.fork()
    if child == 0:
        try:
            if ptrace(_TRACE_ME, 0, 0, 0) == 0:
                signal.raise_signal(signal.SIGSTOP)
                function()
        finally:
            os._exit(0)
    visits: Counter[int] = Counter()
    while os.WIFSTOPPED(status := os.waitpid(child, 0)[1]):
        visits[ptrace(_PEEK_USER, child, _INSTRUCTION_POINTER, 0)] += 1
        passed_on = os.WSTOPSIG(status) not in (signal.SIGTRAP, signal.SIGSTOP)
        ptrace(_SINGLE_STEP, child, 0, os.WSTOPSIG(status) if passed_on else 0)
    if status or not visits:
        raise RuntimeError("The traced process died, or this system does not allow tracing.")
    return visits


def _disassemble(addresses: Iterable[int]) -> list[str]:
    # Each instruction gets a slot of its own, padded so that the next is decoded from its start.
    slots = [ctypes.string_at(at, _LONGEST_INSTRUCTION).ljust(_SLOT, _NOP) for at in addresses]
    with tempfile.NamedTemporaryFile() as file:
        file.write(b"".join(slots))
        file.flush()
        command = ["objdump", "-D", "-b", "binary", "-m", "i386:x86-64", "--no-show-raw-insn"]
        listing = subprocess.run([*command, file.name], capture_output=True, text=True, check=True)
    lines = re.findall(r"^\s*([0-9a-f]+):\t(.*)$", listing.stdout, re.MULTILINE)
    return [text for offset, text in lines if int(offset, 16) % _SLOT == 0]
