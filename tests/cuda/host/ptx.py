"""Reads the PTX of a module into tables of instructions, after NVIDIA's "PTX ISA"."""

import math
import re
from dataclasses import dataclass

import numpy as np

_FIELDS = "flow line guard guard_is_negated rounding offset count is_short members"
INSTRUCTION = np.dtype(
    [("operation", "u8"), *((name, "i4") for name in _FIELDS.split()), ("operands", "i4", 7)]
)
PLAIN, BRANCH, EXIT, BLOCK_BARRIER, COLLECTIVE = range(5)
SPECIAL_REGISTERS = [
    *(f"%{name}.{axis}" for name in ("tid", "ntid", "ctaid", "nctaid") for axis in "xyz"),
    "%laneid",
]

_SPACING = 1 << 20
"""Between the addresses of variables, so that a stray index is out of bounds."""
_ROUNDING = {"rn": 0, "rz": 1, "rm": 2, "rp": 3}
_NO_EFFECT = {
    *("global", "shared", "local", "const", "param", "to", "nc", "volatile", "ca", "cg"),
    *("sync", "uni", "approx", "full", "v2", "v4", "relaxed", "gpu"),
}
_ANY_TYPE = {"mov", "cvta", "selp", "and", "or", "xor", "not", "bfi"}
_ENTRY = re.compile(r"\.entry (\w+)\((.*?)\)([^{]*)\{(.*?)\n\}\s*?\n(?=\s*(?:\.|$))", re.S)
_VARIABLE = re.compile(
    r"\.(param|shared|local|const|global)\s+(?:\.align \d+\s+)?\.[a-z](\d+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align \d+\s+)?([\w$]+)(?:\[(\d+)\])?(?:\s*=\s*\{?([^;}]*))?"
)
_STATEMENT = re.compile(r"([\w$]+):|(?:@(!?)(\S+)\s+)?([.\w][\w.:]*)([^;]*);")


class Fault(AssertionError):
    """What on a GPU would be an error, or go wrong in silence."""


@dataclass(frozen=True)
class Variable:
    name: str
    space: str
    address: int
    content: bytes


class Kernel:
    """An entry of a module. ``find_operation`` gives the address of an instruction's code."""

    def __init__(self, entry, module_variables, first_line, find_operation):
        self.name, parameters, directives, body = entry.groups()
        self._find_operation = find_operation
        bounds = re.search(r"\.maxntid ([\d, ]+)", directives)
        self.most_threads = math.prod(map(int, bounds[1].split(","))) if bounds else 1024
        own = [found for found in _VARIABLE.findall(body) if found[0] != "param"]
        used = [found for found in module_variables if found[2] in body]
        self.variables = {
            found[2]: _variable(*found, address=(place + 1) * _SPACING)
            for place, found in enumerate(_VARIABLE.findall(parameters) + own + used)
        }
        self.parameters = [each for each in self.variables.values() if each.space == "param"]
        self.registers = {name: number for number, name in enumerate(SPECIAL_REGISTERS)}
        self.constants = {}
        """The bits that some registers hold from the start."""
        self.narrowest_store = 4
        self.code = self._assemble(body, first_line)

    def _assemble(self, body, line):
        statements, labels, end = [], {}, 0
        for found in _STATEMENT.finditer(body):
            line, end = line + body.count("\n", end, found.start()), found.start()
            if found[1]:
                labels[found[1]] = len(statements)
            elif not found[4].startswith("."):
                statements.append((line, *found.groups()[1:]))
        rows = []
        for line, negation, guard, mnemonic, operands in statements:
            fields = {"line": line, "guard": self._register(guard) if guard else -1}
            fields["guard_is_negated"] = bool(negation)
            fields |= self._decode(mnemonic, operands.strip(), labels)
            registers = [self._register(each) for each in fields.pop("operands", [])]
            values = (fields.get(name, 0) for name in INSTRUCTION.names[:-1])
            rows.append((*values, (registers + [0] * 7)[:7]))
        return np.array(rows, INSTRUCTION)

    def _decode(self, mnemonic, text, labels):
        """Return the fields of an instruction, with its operands in the interpreter's order."""
        verb, *modifiers = mnemonic.split(".")
        if verb == "bra":
            return {"flow": BRANCH, "offset": labels[text]}
        if verb in ("ret", "exit"):
            return {"flow": EXIT}
        if mnemonic in ("bar.sync", "barrier.sync"):
            return {"flow": BLOCK_BARRIER}
        if verb == "call" or (verb in ("ld", "st") and re.search(r"\[(param|retval)\d", text)):
            return {"operation": self._find_operation(b"call")}

        fields, words = _modifiers(verb, modifiers)
        operands = re.findall(r"[^\s,{}|]+", text)
        if addresses := [each for each in operands if each.startswith("[")]:
            base, _, offset = addresses[0].strip("[]").partition("+")
            fields |= {"offset": int(offset or 0), "is_short": "shared" in modifiers}
            fields["count"] = 4 if "v4" in modifiers else 2 if "v2" in modifiers else 1
            operands.remove(addresses[0])
            operands = [base, *(each.strip("[]") for each in operands)]
        if verb in ("ld", "st"):
            words = [words[-1].replace("f", "u")]
            if verb == "st":
                self.narrowest_store = min(self.narrowest_store, int(words[0][1:]) // 8)
        elif verb == "red":
            verb, operands = "atom", [operands[0], "_", *operands[1:]]
        elif verb == "mov" and "{" in text:
            verb = "unpack" if text.startswith("{") else "pack"
            words += [] if len(operands) == 3 else ["v4"]
        elif verb in _ANY_TYPE:
            verb, words = "mov" if verb == "cvta" else verb, ["u64"]
        elif verb in ("shfl", "vote", "bar"):
            fields |= {"flow": COLLECTIVE, "members": self._register(operands.pop())}
            if verb == "shfl" and "|" not in text:
                operands.insert(1, "_")
        operation = self._find_operation(".".join([verb, *words]).encode())
        if not operation or any(re.search(r"[!+]", each) for each in operands):
            raise Fault(f"{self.name}: `{mnemonic} {text}` is not modelled")
        return fields | {"operation": operation, "operands": operands}

    def _register(self, operand):
        if operand not in self.registers:
            number = self.registers[operand] = len(self.registers)
            if operand in self.variables:
                self.constants[number] = self.variables[operand].address
            elif re.match(r"-?\d|WARP_SZ", operand):
                self.constants[number] = _bits(operand)
            elif re.match(r"%(clock|lanemask|n?warpid|n?smid|globaltimer)", operand):
                raise Fault(f"{self.name}: {operand} is not modelled")
        return self.registers[operand]


def read_module(text, find_operation):
    """Return the kernels of a module by name."""
    text = re.sub(r"//.*", "", text.rstrip("\0")) + "\n"
    variables = [found for found in _VARIABLE.findall(_ENTRY.sub("", text)) if found[0] != "param"]
    return {
        entry[1]: Kernel(entry, variables, text.count("\n", 0, entry.start(4)) + 1, find_operation)
        for entry in _ENTRY.finditer(text)
    }


def _modifiers(verb, modifiers):
    """Return an instruction's rounding, and those of its modifiers that name its operation."""
    fields, words = {}, []
    for word in modifiers:
        if word.removesuffix("i") in _ROUNDING:
            fields["rounding"] = _ROUNDING[word.removesuffix("i")]
            words += ["whole"] if word.endswith("i") and modifiers[-2].startswith("f") else []
        elif word not in _NO_EFFECT and not (word == "ftz" and "approx" in modifiers):
            words.append(re.sub(r"^b(?=\d)", "u", word))
    if verb == "setp":
        words[0] = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(words[0], words[0])
    return fields, words


def _variable(space, bits, name, count, values, *, address):
    size = int(bits) // 8
    given = (_bits(value.strip()) for value in values.split(",") if value)
    content = b"".join(value.to_bytes(8, "little")[:size] for value in given)
    return Variable(_plain_name(name), space, address, content.ljust(size * int(count or 1), b"\0"))


def _plain_name(name):
    """Return the last part of a mangled name, as in ``_ZZ6kernelE6window``."""
    for found in re.finditer(r"E(\d+)(?=(\w+))", name):
        if int(found[1]) == len(found[2]):
            return found[2]
    return name


def _bits(literal):
    if literal == "WARP_SZ":
        return 32
    if literal[:2] in ("0f", "0F", "0d", "0D"):
        return int(literal[2:], 16)
    return int(literal.rstrip("U"), 0) % 2**64
