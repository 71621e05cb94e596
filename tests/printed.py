"""Compares the outputs that a page of the manual shows with those that its examples print.

On another processor a fit differs by rounding, and so its chains take other draws. The words and
the counts must still be the same, and the answers close. What a fit says of its own error moves
far more. Across instruction sets and backends, answers moved by up to 2%, and errors by up to 2.4
times.
"""

import re
from decimal import Decimal

import examples

CLOSE = 1.05  # the ratio within which a figure must lie, beside one unit of its last digit
ROUGH = 5.0  # the same, on a line that `ROUGH_LINES` finds
ROUGH_LINES = re.compile(
    r"(?i)error|, sd |variance times|inside their|chi-squared|effective draws|ruled out| MB"
    r"|^(lengthscale|additive|plain|smooth|draws:)"
    r"|,2\.0,$"  # The tutorial's suggestions come in any order.
)

# By page, what is a matter of chance. It is taken out of both texts.
LIGHT_MEMBERS = r"(?<=blend:).*"
WORST_RUNS = r"(?<=deviations off\n)[^`]*"
BY_CHANCE = {
    "fitting.md": [LIGHT_MEMBERS],
    "judging.md": [
        WORST_RUNS,
        r"(?m)^(nugget|scale\[|model \d).*",  # Short chains leave these open by powers of ten.
        r"(?m) +[\d.]+ +\d+$",  # R-hat and ESS
        r"(?m)^.*(?=The Monte Carlo)|(?<=of their error bars).*",
    ],
    "tutorial.md": [
        LIGHT_MEMBERS,
        WORST_RUNS,
        # A run lies so near the optimum that either may be the answer.
        r"(?<=lowest )predicted |\s\(95% interval: [^)%]*\)|in the run|at its upper bound",
        r"The best run gave.*",
    ],
}
WORD = re.compile(r"-?(?:\d{1,3}(?:,\d{3})+(?![\d.])|\d+\.?\d*(?:e[-+]\d+)?)|\w+|\S")


def outputs(page):
    return [example["output"] for example in examples.EXAMPLE.finditer(page) if example["output"]]


def words(output, name):
    """Each word, number and mark, with its line."""
    for pattern in BY_CHANCE.get(name, ()):
        output = re.sub(pattern, "", output)
    return [(word, line) for line in output.splitlines() for word in WORD.findall(line)]


def agree(shown, printed, line):
    pair = shown, printed
    if not all(re.match(r"-?\d", word) for word in pair):
        return shown == printed
    is_rough = ROUGH_LINES.search(line.strip())
    if not is_rough and all(word.isdigit() for word in pair):
        return shown == printed
    numbers = [Decimal(word.replace(",", "")) for word in pair]
    digit = 10.0 ** min(number.as_tuple().exponent for number in numbers)
    a, b = map(float, numbers)
    return abs(a - b) <= ((ROUGH if is_rough else CLOSE) - 1) * min(abs(a), abs(b)) + 1.01 * digit


def differences(shown, printed, name):
    """Given a page and that page with fresh outputs, the first difference in each output."""
    found = []
    for old, new in zip(outputs(shown), outputs(printed), strict=True):
        # Each ends with the marks of its fence, so no text is the start of a longer one.
        for (word, line), (other, _) in zip(words(old, name), words(new, name), strict=False):
            if not agree(word, other, line):
                found.append(f"{name} shows {word!r} for {other!r} in {line!r}. It prints:{new}")
                break
    return found
