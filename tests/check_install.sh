#!/usr/bin/env bash
# Usage: check_install.sh BUILD_PYTHON PYTHON...
# Under each PYTHON, installs the committed tree and uses it outside the checkout: from a wheel, from a git URL, and beside
# tfp-nightly. The first PYTHON, which must be below 3.13, also gets the lowest versions that setup.cfg allows.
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

awk '/^```python/ {on = 1; next} /^```/ {on = 0} on' source/docs/jax.md >on_jax.py
beside_nightly=$(grep -F -- '--no-deps' source/docs/jax.md)
lowest=$(sed -nE 's/^ +([a-z-]+)>=([0-9.]+).*/\1==\2.*/p' source/setup.cfg)

use() {
  venv/bin/python readme.py | tee readme.out
  grep -q '^Converged' readme.out
  venv/bin/python dirichlet.py
}
unset PYTHONDONTWRITEBYTECODE
export PIP_QUIET=1 PIP_NO_COMPILE=0  # pip reads the second as "do not compile".

for python in "$@"; do
  "$python" -m venv --clear venv
  for source in dist/*.whl "git+file://$work/source"; do
    echo "== $("$python" --version): $source"
    venv/bin/pip install "$source"
    use
    venv/bin/pip uninstall --yes tfp_nested_rhat
  done

  echo "== $("$python" --version): beside tfp-nightly"
  "$python" -m venv --clear venv
  venv/bin/pip install tfp-nightly jax blackjax numpyro
  versions() { PIP_QUIET=0 venv/bin/pip freeze | grep -E '^(tfp.nightly|tensorflow.probability|jax|jaxlib)=='; }
  before=$(versions)
  (cd source && PATH="$work/venv/bin:$PATH" bash -ec "$beside_nightly")
  test "$(versions)" = "$before"
  use
  venv/bin/python on_jax.py
done

echo "== $("$1" --version):" $lowest
"$1" -m venv --clear venv
set -f
venv/bin/pip install "$work/source[jax,plots,rstar]" $lowest
use
venv/bin/python - <<'PYTHON'
import jax
from tensorflow_probability.substrates import jax as tfp

from tfp_nested_rhat import jax as nr

result = nr.sample(tfp.distributions.Gamma(2.0, 1.0), seed=0, num_subchains=32).require_converged()
assert jax.jit(lambda x: nr.nested_rhat(x, 16))(result.draws) < 1.1
assert nr.nested_rstar(result.draws, 16, seed=0).p_value > 1e-3
nr.plots.warmup(result)
PYTHON
