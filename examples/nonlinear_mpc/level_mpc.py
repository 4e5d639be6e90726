"""A do-mpc controller wrapped as a law. It needs ``pip install do-mpc``."""

import warnings

import casadi
import numpy as np
from pydantic import PositiveFloat, PositiveInt

from plantloop import Law, Settings, Wiring

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # do-mpc warns of each optional part that is not installed
    import do_mpc


class LevelMpc(Law):
    """Nonlinear MPC of a tank's level, which looks ahead in the set point and keeps a limit."""

    class Settings(Settings):
        """The tuning, and the law's own model of the tank."""

        horizon: PositiveInt = 15
        move_weight: PositiveFloat = 0.001
        highest_level: float = 3
        area: PositiveFloat = 200
        outlet: PositiveFloat = 2

    wiring = Wiring(measurements=["level"], setpoints=["level"], writes=["pump"])

    def __init__(self, settings, context):
        super().__init__(settings, context)
        model = do_mpc.model.Model("continuous")
        level = model.set_variable("_x", "level")
        pump = model.set_variable("_u", "pump")
        target = model.set_variable("_tvp", "target")
        model.set_rhs("level", (pump - settings.outlet * casadi.sqrt(level)) / settings.area)
        model.setup()

        mpc = self.mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon = settings.horizon
        mpc.settings.t_step = context.sample_time
        mpc.settings.supress_ipopt_output()
        # By iterations and not by time, so that every clock gives the same numbers.
        mpc.settings.nlpsol_opts["ipopt.max_iter"] = 100
        mpc.set_objective(lterm=(level - target) ** 2, mterm=(level - target) ** 2)
        mpc.set_rterm(pump=settings.move_weight)
        low, high = context.outputs["pump"].range
        mpc.bounds["lower", "_u", "pump"] = low
        mpc.bounds["upper", "_u", "pump"] = high
        mpc.bounds["lower", "_x", "level"] = 0.01
        mpc.bounds["upper", "_x", "level"] = settings.highest_level
        self.targets = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda time: self.targets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, on how do-mpc calls it
            mpc.setup()

    def start(self, sample):
        self.mpc.x0 = np.array([sample.measurements["level"]])
        self.mpc.u0 = np.array([sample.applied["pump"]])
        self.mpc.set_initial_guess()

    def step(self, sample):
        for ahead in range(self.settings.horizon + 1):
            time = sample.time + ahead * self.context.sample_time
            self.targets["_tvp", ahead, "target"] = sample.setpoint_at("level", time)
        self.mpc.u0 = np.array([sample.applied["pump"]])  # moves count from what was applied
        move = self.mpc.make_step(np.array([sample.measurements["level"]]))
        self.mpc.reset_history()  # which would otherwise grow all night
        if not self.mpc.solver_stats["success"]:
            self.note("IPOPT found no solution; the pump goes to its safe value")
            return {"pump": self.context.outputs["pump"].safe}
        return {"pump": move.item()}
