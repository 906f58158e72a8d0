"""SCPI: long and short forms, optional nodes, compound messages and the error queue."""

import functools
import itertools
import math
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

from ..network import Connection
from ..simulator import Simulator

Method = TypeVar("Method", bound=Callable[..., str | None])

_TEXTS = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -350: "Queue overflow",
}
_QUEUE_LENGTH = 10
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*[VAWS]?", re.IGNORECASE)
_UNITS = re.compile(r"""(?:"[^"]*"|'[^']*'|[^;])+""")
_ARGUMENTS = re.compile(r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|[^,])+""")


class ScpiError(Exception):
    def __init__(self, code: int, text: str = "") -> None:
        self.code, self.text = code, text or _TEXTS[code]


@dataclass(frozen=True)
class Setting:
    """A value that a command sets and its query returns.

    For a number, text in place of the default or a bound names one of the instrument's `ratings`,
    with a leading minus for its negative.
    """

    key: str
    default: bool | float | str
    low: float | str = -math.inf
    high: float | str = math.inf
    choices: tuple[str, ...] = ()
    unit: str = ""


def choice(key: str, *choices: str) -> Setting:
    """The first is the default. Capitals mark each one's short form."""
    return Setting(key, short_form(choices[0]), choices=choices)


def command(*patterns: str, arguments: tuple[int, int] = (0, 0)) -> Callable[[Method], Method]:
    """Marks a method as a command's handler, which takes between so many `arguments`."""

    def mark(method: Method) -> Method:
        method.__dict__["scpi"] = patterns, arguments
        return method

    return mark


def short_form(word: str) -> str:
    return "".join(letter for letter in word if not letter.islower())


def parse_number(text: str) -> float:
    match = _NUMBER.fullmatch(text)
    if match is None:
        raise ScpiError(-104)
    if not math.isfinite(number := float(match[1])):
        raise ScpiError(-222)
    return number


def parse_switch(text: str) -> bool:
    return parse_choice(text, ("ON", "OFF", "1", "0")) in ("ON", "1")


def parse_choice(text: str, choices: Sequence[str]) -> str:
    try:
        return _spellings(tuple(choices))[text.upper()]
    except KeyError:
        raise ScpiError(-224) from None


@functools.cache
def _spellings(choices: tuple[str, ...]) -> dict[str, str]:
    """From the long and the short form of each to its short form. The first to fit wins."""
    return {
        spelling: short_form(word)
        for word in reversed(choices)
        for spelling in (word.upper(), short_form(word))
    }


class _Handler(NamedTuple):
    target: str | Setting  # a method's name, or a setting
    arguments: tuple[int, int]
    pattern: str


class _Unit(NamedTuple):
    target: str | Setting
    pattern: str
    query: bool
    suffix: int  # as in SOUR2
    arguments: tuple[str, ...]
    error: int  # the code for what is wrong with its form, or 0


class _Grammar:
    def __init__(self, kind: type["ScpiDevice"]) -> None:
        self._words: dict[str, str] = {}
        self._handlers: dict[tuple[bool, tuple[str, ...]], _Handler] = {}
        for pattern, setting in kind.SETTINGS.items():
            self._add(_Handler(setting, (1, 1), pattern))
            self._add(_Handler(setting, (0, 1), pattern + "?"))
        for base in reversed(kind.__mro__):
            for name, member in vars(base).items():
                patterns, arguments = getattr(member, "scpi", ((), (0, 0)))
                for pattern in patterns:
                    self._add(_Handler(name, arguments, pattern))
        self.parse = functools.lru_cache(maxsize=1024)(self._parse)

    def _add(self, handler: _Handler) -> None:
        pattern, options = handler.pattern, []
        for optional, word in re.findall(r"(\[?):?([*\w]+)", pattern):
            self._words[word.upper()] = self._words[short_form(word)] = short_form(word)
            options.append([short_form(word), ""] if optional else [short_form(word)])
        for nodes in itertools.product(*options):
            self._handlers[pattern.endswith("?"), tuple(filter(None, nodes))] = handler

    def _parse(self, line: str) -> tuple[_Unit, ...]:
        units: list[_Unit] = []
        path: list[str] = []
        for text in filter(str.strip, _UNITS.findall(line)):
            header, *rest = text.split(None, 1)
            words = header.upper().removesuffix("?").removeprefix(":").split(":")
            if not header.startswith("*"):  # without a colon, it goes on from the last header
                words = words if header.startswith(":") else path + words
                path = words[:-1]
            nodes = tuple(self._words.get(word.rstrip("0123456789"), "") for word in words)
            suffix = re.search(r"[0-9]{1,3}$", words[0])
            query = header.endswith("?")
            arguments = tuple(a.strip() for a in _ARGUMENTS.findall("".join(rest).strip()))
            target, (fewest, most), pattern = self._handlers.get((query, nodes), _UNDEFINED)
            error = -109 if len(arguments) < fewest else -108 if len(arguments) > most else 0
            number = int(suffix[0]) if suffix else 1
            units.append(
                _Unit(target, pattern, query, number, arguments, error if target else -113)
            )
        return tuple(units)


_UNDEFINED = _Handler("", (0, 0), "")
_grammar_of: Callable[..., _Grammar] = functools.cache(_Grammar)  # of each class of device


class ScpiDevice:
    """Executes messages. An error is queued, and the rest of its message is skipped."""

    SETTINGS: ClassVar[Mapping[str, Setting]] = {}
    SWITCH_WORDS: ClassVar[tuple[str, str]] = ("0", "1")
    identity: str
    ratings: Mapping[str, float] = {}

    def boot(self) -> None:
        self._parse = _grammar_of(type(self)).parse
        self.errors: deque[ScpiError] = deque()
        self.event_status = 128  # the power-on bit
        self.pattern, self.suffix = "", 1  # of the command being executed
        self.reset()

    @command("*RST")
    def reset(self) -> None:
        self.settings: dict[str, Any] = {
            setting.key: setting.default if setting.choices else self._bound(setting.default)
            for setting in self.SETTINGS.values()
        }
        self.apply()

    def apply(self) -> None:
        """Called after any setting has changed."""

    def change(self, key: str, value: Any) -> None:
        """Store a setting. An instrument overrides this to refuse one, or to add side effects."""
        self.settings[key] = value

    def reported(self, key: str) -> Any:
        return self.settings[key]

    def format_number(self, value: float, unit: str = "") -> str:
        return f"{value:+.6E}"

    def format_error(self, error: ScpiError | None) -> str:
        return '0,"No error"' if error is None else f'{error.code},"{error.text}"'

    def execute(self, line: str) -> tuple[list[str], ScpiError | None]:
        """The answers to a message's queries, and the error that cut it short."""
        answers: list[str] = []
        units = self._parse(line)
        try:
            for target, self.pattern, is_query, self.suffix, arguments, code in units:
                if code:
                    raise ScpiError(code)
                if isinstance(target, str):
                    answer = getattr(self, target)(*arguments)
                    if answer is not None:
                        answers.append(answer)
                elif is_query:
                    answers.append(self._query(target, arguments))
                else:
                    self._set(target, arguments[0])
        except ScpiError as error:
            self.queue(error)
            return answers, error
        return answers, None

    def reply_to(self, line: str) -> str | None:
        answers, _ = self.execute(line)
        return ";".join(answers) if answers else None

    def queue(self, error: ScpiError) -> None:
        self.event_status |= 32 if -200 < error.code <= -100 else 16
        if len(self.errors) < _QUEUE_LENGTH:
            self.errors.append(error)
        else:
            self.errors[-1] = ScpiError(-350)

    def number(self, setting: Setting, text: str) -> float:
        low, high = self._bound(setting.low), self._bound(setting.high)
        if text[:1].isalpha():
            word = parse_choice(text, ("MINimum", "MAXimum", "DEFault"))
            return {"MIN": low, "MAX": high, "DEF": self._bound(setting.default)}[word]
        if not low - 1e-12 <= (value := parse_number(text)) <= high + 1e-12:
            raise ScpiError(-222)
        return value

    def _bound(self, value: float | str) -> float:
        if not isinstance(value, str):
            return value
        return -self.ratings[value[1:]] if value.startswith("-") else self.ratings[value]

    def _set(self, target: Setting, text: str) -> None:
        if target.choices:
            self.change(target.key, parse_choice(text.strip("\"'"), target.choices))
        elif isinstance(target.default, bool):
            self.change(target.key, parse_switch(text))
        else:
            self.change(target.key, self.number(target, text))
        self.apply()

    def _query(self, setting: Setting, arguments: Sequence[str]) -> str:
        value = self.reported(setting.key)
        if setting.choices:
            return str(value)
        if isinstance(setting.default, bool):
            return self.SWITCH_WORDS[value]
        value = self.number(setting, arguments[0]) if arguments else value
        return (
            f"{value:.0f}" if setting.unit == "count" else self.format_number(value, setting.unit)
        )

    @command("*IDN?")
    def identify(self) -> str:
        return self.identity

    @command("*CLS")
    def clear_status(self) -> None:
        self.errors.clear()
        self.event_status = 0

    @command("*ESR?")
    def read_event_status(self) -> str:
        status, self.event_status = self.event_status, 0
        return str(status)

    @command("*STB?")
    def read_status_byte(self) -> str:
        return "4" if self.errors else "0"

    @command("*OPT?", "*TST?")
    def nothing_to_report(self) -> str:
        return "0"

    @command("*OPC?")
    def complete(self) -> str:
        return "1"

    @command("*WAI", "*OPC", "STATus:PRESet", "SYSTem:LOCal", "SYSTem:REMote")
    def accept(self) -> None:
        """Nothing here is ever pending, and there is no front panel."""

    @command("SYSTem:ERRor[:NEXT]?")
    def next_error(self) -> str:
        return self.format_error(self.errors.popleft() if self.errors else None)


class ScpiSimulator(ScpiDevice, Simulator):
    """An instrument that is one SCPI device."""

    def power_on(self) -> None:
        self.boot()

    def answer_line(self, line: str, connection: Connection) -> str | None:
        return self.reply_to(line)
