"""With no extras, the estimators and the command line work, and a plot or a CSV names its extra."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxkde

assert importlib.util.find_spec("matplotlib") is None
draws = np.random.default_rng(0).normal(size=4000)
assert abs(jaxkde.kde(draws, bandwidth="mbcv").pdf(0.0) - 0.399) < 0.03

np.save("draws.npy", draws)
np.savetxt("draws.csv", draws, header="x", comments="")
command = [Path(sys.executable).with_name("jaxkde"), "fit", "draws.npy"]
assert json.loads(subprocess.check_output([*command, "--json"]))[0]["draws"] == 4000
assert b"4000" in subprocess.check_output(command)
refused = subprocess.run([*command, "--plot", "x.png"], capture_output=True, text=True)
assert refused.returncode == 1 and "'plot' extra" in refused.stderr
refused = subprocess.run([*command[:2], "draws.csv"], capture_output=True, text=True)
assert refused.returncode == 1 and "'files' extra" in refused.stderr
print("The base install works.")
