"""Moving the chains: the transition, each rule that tunes it, and the driver of a kernel that a user brings."""
