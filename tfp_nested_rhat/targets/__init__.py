"""The six targets of the paper's Table 1, as Inference Gym models.

Each has ground truth in `sample_transformations["identity"]`, in the parameters and structure of its draws. Each also
has the paper's `start_distribution`, and the `initial_step_size` of its ChEES-HMC runs.
"""

from tfp_nested_rhat.targets._eight_schools import eight_schools
from tfp_nested_rhat.targets._german_credit import german_credit
from tfp_nested_rhat.targets._pharmacokinetics import pharmacokinetics
from tfp_nested_rhat.targets._synthetic import bimodal, item_response, rosenbrock

__all__ = ["bimodal", "eight_schools", "german_credit", "item_response", "pharmacokinetics", "rosenbrock"]
