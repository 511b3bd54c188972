#!/usr/bin/env bash
# Usage: check_install.sh BUILD_PYTHON PYTHON...
# Under each PYTHON, installs the committed tree from a wheel and from a git URL, and uses it outside the checkout.
set -euo pipefail
: "${2:?Name at least one interpreter to install under.}"
root=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$root" "$work/source"
"$1" -m build --wheel --outdir "$work/dist" "$work/source" >/dev/null
shift
cd "$work"

awk '/^```python/ {on = 1; next} on && /^```/ {exit} on' source/README.md >readme.py
cat >dirichlet.py <<'PYTHON'
import importlib.resources

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_nested_rhat as nr

assert importlib.resources.files(nr).joinpath("py.typed").is_file()
target = tfp.distributions.Dirichlet([2.0, 3.0, 5.0])
kernel = tfp.mcmc.TransformedTransitionKernel(
    nr.chees_hmc(target.log_prob, 0.1, 100), target.experimental_default_event_space_bijector()
)
start = nr.init_superchains(target.sample(16, seed=[0, 0]), 32)
draws = tf.function(tfp.mcmc.sample_chain, jit_compile=True)(
    1, start, kernel=kernel, num_burnin_steps=100, trace_fn=None, seed=[0, 1]
)
np.testing.assert_array_less(abs(np.mean(draws, (0, 1)) - target.mean()), 4 * target.stddev() / 512**0.5)
print("Dirichlet:", nr.nested_rhat(draws, 16).numpy())
nr.diagnose(draws, 16, alpha=1e-4).require_converged()
PYTHON

for python in "$@"; do
  "$python" -m venv --clear venv
  for source in dist/*.whl "git+file://$work/source"; do
    echo "== $("$python" --version): $source"
    venv/bin/pip install --quiet --no-compile "$source"
    venv/bin/python readme.py | tee readme.out
    grep -q '^Converged' readme.out
    venv/bin/python dirichlet.py
    venv/bin/pip uninstall --quiet --yes tfp_nested_rhat
  done
done
