"""Call IPOPT quietly, reproducibly and interruptibly."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import casadi as ca
import numpy as np

from . import Array, interrupts

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # an ipopt.opt in the working folder must not change results
    "ipopt.bound_relax_factor": 0.0,  # by default, bounds are relaxed by 1e-8
    "ipopt.nlp_scaling_method": "none",
}
_MUMPS: dict[str, Any] = {  # unless an NLP has its own
    # MUMPS's own scaling loses digits, and much time, on a mesh with very short intervals.
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_permuting_scaling": 0,
    # On these banded matrices, minimum degree orders as well as nested dissection, and far sooner.
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_mem_percent": 100,  # IPOPT raises it if need be
}
_INPUTS, _OUTPUTS = (
    {name: k for k, name in enumerate(names)} for names in (ca.nlpsol_in(), ca.nlpsol_out())
)


class Output(NamedTuple):
    x: Array
    multipliers: Array  # of the constraints
    bound_multipliers: Array  # negative on a lower bound, and positive on an upper one
    status: str
    iterations: int


class Ipopt:
    """This is IPOPT set up for one NLP, with variables x, parameters p and constraints g."""

    def __init__(self, problem: dict[str, Any], options: dict[str, Any]) -> None:
        self._stop = _StopOnInterrupt()  # CasADi does not keep it alive
        options = _MUMPS | options | _OPTIONS | {"iteration_callback": self._stop}
        self._solver = ca.nlpsol("nlp", "ipopt", problem, options)

    def __call__(self, **arguments: Array) -> Output:
        """Solve the NLP for `nlpsol`'s inputs by name, which must include x0 and lbg."""
        inputs = {name: np.ascontiguousarray(x, float) for name, x in arguments.items()}
        sizes = {"x": "x0", "lam_g": "lbg", "lam_x": "x0"}
        outputs = {name: np.full_like(inputs[like], np.nan) for name, like in sizes.items()}
        buffer, run = cast(Any, self._solver.buffer())
        for name, array in inputs.items():
            buffer.set_arg(_INPUTS[name], array.data)
        for name, array in outputs.items():
            buffer.set_res(_OUTPUTS[name], array.data)
        with interrupts.held():
            run()
        stats = buffer.stats()
        x, multipliers, bound_multipliers = outputs.values()
        return Output(
            x, multipliers, bound_multipliers, stats["return_status"], stats["iter_count"]
        )


class _StopOnInterrupt(ca.Callback):
    """This callback stops IPOPT on Ctrl-C or at a deadline. It takes no iterate, so it is cheap."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, *_: Any) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self, *_: Any) -> bool:
        return True  # which spares making a matrix of each argument

    def eval_buffer(self, *buffers: Any) -> int:
        np.frombuffer(buffers[1][0])[0] = interrupts.is_pending()
        return 0
