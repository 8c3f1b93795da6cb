"""What a solve returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Solution:
    """Precoders and their rates. Every tensor starts with the batch axes of `h`.

    Precoders are in √mW with columns in user order. Rates are in bit/s/Hz, on the true channel.

    Attributes:
        f_digital: Fully digital precoder F_D, [N, D].
        f_rf: Phase shifters F_RF, [N, N_RF], with |entry|² = 1/N.
        f_bb: Baseband precoder F_BB, [N_RF, D].
        weights: One-hot states or harmonic coefficients that go with `f_rf @ f_bb`, [N, S].
            None for fixed antennas.
        weights_digital: The same for `f_digital`.
        rate: Weighted sum rate of the hybrid precoder.
        rate_digital: Weighted sum rate of the digital precoder.
        user_rates: Each user's unweighted rate under the hybrid precoder, [K].
        user_rates_digital: The same under the digital precoder.
        upper_bound: A rate that no precoder can exceed, or None where none is computed.
        history: The digital rate that the solver saw at its start and after each iteration,
            [1 + most iterations in the batch]. NaN after a problem has stopped.
        iterations: Iterations that each problem took.
        converged: Whether each problem met its tolerance before the iteration limit.
        seconds: Wall time of the whole call.
    """

    f_digital: Tensor
    f_rf: Tensor
    f_bb: Tensor
    weights: Tensor | None
    weights_digital: Tensor | None
    rate: Tensor
    rate_digital: Tensor
    user_rates: Tensor
    user_rates_digital: Tensor
    upper_bound: Tensor | None
    history: Tensor
    iterations: Tensor
    converged: Tensor
    seconds: float
