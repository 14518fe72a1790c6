"""`CompartmentModel`: a model of flows that can draw itself."""

from typing import TYPE_CHECKING

from hpcopt.models.compartments import FlowModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CompartmentModel(FlowModel):
    """Flows between compartments, which run as differential equations, in binomial steps or by Gillespie's method.

    Each function takes `(x, p)` or `(x, p, t)`. `x` has by name the states, the controls, and for each flow a counter
    of all that has passed. It also unpacks into the states.

    Args:
        flows: Each name and its `(from, to, rate)`. From and to are a state, None for births and deaths, or a dict of
            counts such as `{"P": 2}`. The rate is a function that gives how many pass in a unit of time.
        states, outputs, derived, events, controls, final, no_control, best_known: As for `DiscreteModel`.
        path_constraints, final_constraints: As for `ContinuousModel`.
        cost: The cost per unit of time, in a model with controls.
        parameters: Each name and its default. Besides those of a `ContinuousModel`, these are always there: `method`
            ("ode", "binomial" or "gillespie"); `dt` (0.1), the length of a binomial step; and `event_limit`
            (10 million), the most events in one run of Gillespie's method.

    Example:
        >>> flows = {"death": ("alive", None, lambda x, p: 0.5 * x.alive)}
        >>> model = hpcopt.CompartmentModel(flows, states={"alive": 100}, parameters={"duration": 2, "samples": 2})
        >>> hpcopt.trajectory(model).sel(state="death").values.round(2).tolist()
        [0.0, 63.21]
        >>> hpcopt.trajectory(model, method="gillespie", seed=3).sum("state").values.tolist()
        [100.0, 100.0]
    """

    def figure(self) -> "Figure":
        """Draw the compartments and the flows between them."""
        from hpcopt.analysis.figures.diagram import diagram

        return diagram(self.facts(), "Compartments and flows")
