"""Runs exported files as their users would."""

import subprocess
import sys

import numpy as np

STRICT = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
SANITIZED = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
DRIVER = """
#include <stdio.h>
#include "model.h"
int main(void) {
  double x[MODEL_INPUTS], mean[MODEL_OUTPUTS], std[MODEL_OUTPUTS], alone[MODEL_OUTPUTS];
  while (fread(x, sizeof x, 1, stdin)) {
    double outside = model_outside(x);
    model_predict(x, mean, std);
    model_predict(x, alone, NULL);
    fwrite(mean, sizeof mean, 1, stdout);
    fwrite(std, sizeof std, 1, stdout);
    fwrite(alone, sizeof alone, 1, stdout);
    fwrite(&outside, sizeof outside, 1, stdout);
  }
  return model_check();
}
"""
WITHOUT_JAX = """
import sys
sys.modules.update(dict.fromkeys(["jax", "jaxdgp", "scipy", "pandas"]))
import numpy as np, model
x = np.frombuffer(sys.stdin.buffer.read()).reshape(-1, len(model.INPUTS))
model.check()
sys.stdout.buffer.write(np.column_stack([*model.predict(x), model.outside(x)]).tobytes())
"""


def through(command, x, folder=None):
    """A row of results for each row of ``x``, from a program that reads and writes doubles."""
    done = subprocess.run(
        command, input=np.asarray(x, float).tobytes(), capture_output=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr.decode()
    return np.frombuffer(done.stdout).reshape(len(x), -1)


def compiled(folder, *sources, flags=SANITIZED):
    command = ["gcc", *STRICT, *flags, *sources, "-lm", "-o", "program"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return [str(folder / "program")]


def in_c(folder, x):
    """The means, the standard deviations, the means alone, and whether each point is outside."""
    (folder / "driver.c").write_text(DRIVER)
    found = through(compiled(folder, "driver.c", "model.c"), x)
    return *np.hsplit(found[:, :-1], 3), found[:, -1]


def in_numpy(folder, x):
    found = through([sys.executable, "-c", WITHOUT_JAX], x, folder)
    return *np.hsplit(found[:, :-1], 2), found[:, -1]


def in_an_fmu(folder, x, kind):
    """Each row is held for one step."""
    import fmpy
    from fmpy.validation import validate_fmu

    path = str(folder / "model.fmu")
    assert validate_fmu(path) == []
    variables = fmpy.read_model_description(path).modelVariables
    inputs = [each for each in variables if each.causality == "input"]
    found = []
    for row in x:
        # An enumeration counts from 1, and the codes of words from 0.
        values = {
            own.name: value if own.type == "Real" else int(value) + 1
            for own, value in zip(inputs, row, strict=True)
        }
        last = fmpy.simulate_fmu(
            path,
            fmi_type=kind,
            solver="Euler",
            stop_time=0.01,
            output_interval=0.01,
            start_values=values,
        )
        found.append([last[-1][own.name] for own in variables if own.causality == "output"])
    return np.array(found, float)
