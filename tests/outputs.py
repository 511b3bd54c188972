"""Reading what examples print."""

import re

_ALARM = re.compile(r'Not converged|\bFalse\b|"converged": false|\bnan\b')


def alarms(output):
    """Each failed verdict, false claim and NaN in `output`, in order."""
    return _ALARM.findall(output)
