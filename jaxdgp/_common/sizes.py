"""The largest jobs that we take. A larger one is refused at once, before it fills the memory."""

MOST_INPUTS = 1_000  # A deep model has a weight for each pair of inputs.
MOST_OUTPUTS = 1_000_000  # the nodes of a fine mesh
MOST_RUNS = 10_000_000  # ten times the largest fit that was measured
MOST_NESTING = 50  # Readers recurse at each level, and Python stops them at 1,000 frames.


def require_at_most(count: int, most: int, things: str, subject: str, advice: str = "") -> None:
    """Refuses with words such as "x has 5,000 inputs, and the limit is 1,000."."""
    if count > most:
        words = f"{subject} has {count:,} {things}, and the limit is {most:,}. {advice}"
        raise ValueError(words.rstrip())


def require_table(subject: str, runs: int = 0, inputs: int = 0, outputs: int = 0) -> None:
    """Refuses a table of runs that is past any limit."""
    require_at_most(runs, MOST_RUNS, "runs", subject, "Take a sample of them.")
    advice = "Keep those that matter, and see that no response is taken for an input."
    require_at_most(inputs, MOST_INPUTS, "inputs", subject, advice)
    require_at_most(outputs, MOST_OUTPUTS, "outputs", subject, "Fit them in parts.")
