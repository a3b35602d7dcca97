"""Where the parts of a date, a time and a zone stand in a cell.

A lenient parser guesses, and differently in each version. Here every character must be accounted for. The patterns are
for a cell's shape, which has 0 for each digit, so that a column is matched a few times and not once for each row.
"""

import re
from dataclasses import dataclass, field

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes sábado domingo"
)
_FILLERS = {name[:n] for name in _WEEKDAYS.split() for n in range(2, 11)} | {"t", "at", "on", "of", "the", "h", "uhr"}

_MONTH = rf"(?<![a-z])(?P<name>{'|'.join(_MONTH_NUMBER)})(?![a-z])"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>0000|00(?!:))"
_DATES = [
    re.compile(rf"(?<!0)(?<!0:)(?:{pattern})(?!0)", re.IGNORECASE)
    for pattern in (
        r"(?P<first>00?)(?P<mark>[./-] ?|[ _])(?P<second>00?)(?P=mark)(?P<year>0000)",
        r"(?P<year>0000)(?P<mark>[./-] ?|[ _])(?P<month>00?)(?P=mark)(?P<day>00?)",
        r"(?P<first>00?)(?P<mark>[/-])(?P<second>00?)(?P=mark)(?P<year>00)",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[T _-]0)",
        rf"(?P<year>0000)[ ./-]*{_MONTH}[ ./-]*{_DAY}",
        rf"(?P<day>00){_MONTH}(?P<year>00)(?=:)",  # SAS
        rf"{_DAY}(?: of)?[ ./-]*{_MONTH}[ ,./-]*{_YEAR}",
        rf"{_MONTH}[ ./-]*{_DAY}[ ,./-]+{_YEAR}",
        rf"{_MONTH} +{_DAY}(?= 00?:.* (?P<year>0000)\s*$)",  # Unix
        r"(?P<first>00?)(?P<mark>\.)(?P<second>00?)\.(?P<year>00)",  # last, for a time may look like it
    )
]
_HALF = r"(?: ?(?P<half>[ap])\.? ?m(?![a-z])\.?)"
_CLOCKS = [
    re.compile(rf"(?<![0+]){pattern}(?!0)", re.IGNORECASE)
    for pattern in (
        rf"(?P<hour>00?)[:.h](?P<minute>00?)(?:[:.](?P<seconds>00?)(?:[.,:](?P<fraction>0+))?)?{_HALF}?",
        rf"(?P<hour>00?){_HALF}",
        r"(?P<hour>00)(?P<minute>00)(?:(?P<seconds>00)(?:\.(?P<fraction>0+))?)?",
        r"(?P<hour>00?)",
    )
]
_REGION = re.compile(r"[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+)+(?![\w+-])")
# Beside an offset, a zone's name adds nothing.
_OFFSET = re.compile(
    r"(?:(?<![/\w])(?:UTC|GMT) ?)?(?P<sign>[+\u2212-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0)"
    r"(?: *(?:\(.*\)|\[.*\]|[A-Z]{3,5}\b))?"
)
_WORD = re.compile(r"[^\W_]+")
_ZONE = re.compile(r"[A-Z]{1,5}|utc|gmt|z|[a-z]{1,3}[sd]t|cet")
_YEARLESS = re.compile(rf"(?!.*0000).*(?:{_MONTH}|(?<![0:])00?[/.-]00?(?![0/-]))", re.IGNORECASE)


@dataclass
class Spelling:
    """
    Attributes:
        spans: Where each number stands. `first` and `second` are the day and the month, in an unknown order.
        words: The month's `name`, the `mark` within the date, the `half` of the day, the offset's `sign`, the `zone`.
    """

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)

    @property
    def month(self) -> int:
        return _MONTH_NUMBER.get(self.words.get("name", "").lower(), 0)

    def take(self, patterns: list[re.Pattern[str]], shape: str) -> str:
        """Record the first pattern that is found, and return the shape with blanks in its place."""
        match = next(filter(None, (pattern.search(shape) for pattern in patterns)), None)
        if match is None:
            return shape
        parts = {name: text for name, text in match.groupdict().items() if text}
        self.spans |= {name: match.span(name) for name, text in parts.items() if text[0] == "0"}
        self.words |= {name: text for name, text in parts.items() if text[0] != "0"}
        for start, stop in (match.span(), *map(match.span, parts)):
            shape = shape[:start] + " " * (stop - start) + shape[stop:]
        return shape


def spelling_of(shape: str) -> Spelling | None:
    """None unless the shape is a whole date, a time of day, or both."""
    found = Spelling()
    rest = found.take(_DATES, re.sub(r"\s", " ", shape))
    dated = bool(found.spans)
    rest = found.take(_CLOCKS if dated else _CLOCKS[:2], rest)
    if not dated and not ("hour" in found.spans and (":" in shape or "half" in found.words)):
        return None
    rest = found.take([_OFFSET], rest)
    if region := _REGION.search(rest):
        found.words["zone"], rest = region[0], rest.replace(region[0], "")
    words = [word for word in _WORD.findall(rest) if not (dated and word.lower() in _FILLERS)]
    if len(words) == 1 and _ZONE.fullmatch(words[0]) and "zone" not in found.words:
        zone = found.words["zone"] = words.pop().upper()
        if zone in ("AM", "PM") or zone.lower() in _MONTH_NUMBER or zone.lower() in _FILLERS:
            return None
    return None if words else found


def lacks_year(shape: str) -> bool:
    return "0" in shape and bool(_YEARLESS.match(shape))
