"""A model in which sets of states have been merged into nodes, with the rounding of its rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from jaxmdp._numpy_engine.graphs.digraphs import entry_rows
from jaxmdp._numpy_engine.graphs.routes import Routes, routes
from jaxmdp._numpy_engine.membership import Membership
from jaxmdp._numpy_engine.transitions import sparse_rows
from jaxmdp._proof import margins
from jaxmdp._proof.overflow import magnitude_limit
from jaxmdp._views.host import HostModel

STOP = -1  # in the place of a pair

Vector = Float[np.ndarray, " n"]
RowVector = Float[np.ndarray, " L"]
Choice = Int[np.ndarray, " n"]  # a row for each node
Labels = Int[np.ndarray, " S"]  # the node of each state


class Quotient(NamedTuple):
    """Rows sorted by their node. The last node is the end of the run, and has none.

    A row stands for reward + sum_j p_j (x_j - x_i), of which only the sign matters. So it may lose
    its moves within its node and be divided by what is left, as if it were repeated until it does
    leave. That keeps rare exits well conditioned.
    """

    owners: Int[np.ndarray, " L"]
    rows: sp.csr_array
    rewards: Float[np.ndarray, "L 2"]  # at most and at least the true ones
    pairs: Int[np.ndarray, " L"]  # of the model, or STOP
    entry_errors: RowVector
    widths: Int[np.ndarray, " L"]  # in the model
    outflows: RowVector  # what each row has been divided by
    dtype: np.dtype  # the model's
    members: Membership  # of the nodes. All share the end, which counts as the last one's.

    @classmethod
    def of(
        cls,
        model: HostModel,
        pairs: Int[np.ndarray, " m"],
        labels: Labels,
        stops: Float[np.ndarray, "2 n"],
        *,
        with_rewards: bool,
    ) -> "Quotient":
        """Of these `pairs`. `stops` bound what each node gets for stopping; NaN if it cannot."""
        size = len(labels)
        dtype = model.dtype
        rows = sparse_rows(model.rows)[pairs]
        rows.data = rows.data.astype(float, copy=False)
        widths = np.diff(rows.indptr)
        entry_error = margins.entry_error(dtype, model.duration_errors is not None)
        rewards = np.zeros((len(pairs), 2))
        if with_rewards:
            given = model.rewards[pairs].astype(float)
            error = margins.stopping_reward_error(dtype, entry_error, widths, given)
            error += 0 if model.reward_errors is None else 2 * model.reward_errors[pairs]
            rewards = given[:, None] + np.where(given != 0, error, 0)[:, None] * [-1, 1]
            rewards *= (rows @ np.ones(size))[:, None]
        some_state = np.empty(stops.shape[1], int)
        some_state[labels] = np.arange(size)
        stoppers = np.flatnonzero(~np.isnan(stops[0]))
        ones = np.ones(len(stoppers), rows.indices.dtype)
        data = np.append(ones, rows.data)  # stopping comes first
        targets = np.append(size * ones, rows.indices)
        starts = np.append(np.arange(len(ones), dtype=ones.dtype), len(ones) + rows.indptr)
        whole = cls(
            np.append(some_state[stoppers], model.states[pairs]),
            sp.csr_array((data, targets, starts), (len(starts) - 1, size + 1)),
            np.vstack([stops.T[stoppers], rewards]),
            np.append(STOP * ones, pairs),
            np.append(0 * ones, np.full(len(pairs), entry_error)),
            np.append(ones, widths),
            np.ones(len(starts) - 1),
            dtype,
            Membership.of_states(model),
        )
        quotient, _ = whole.merged(np.append(labels, [stops.shape[1]]))
        return quotient

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @property
    def least_rewards(self) -> RowVector:
        return self.rewards[:, 0]

    @property
    def most_rewards(self) -> RowVector:
        return self.rewards[:, 1]

    def of_rows(self, numbers: Int[np.ndarray, " m"]) -> "Quotient":
        by_row = set(self._fields) - {"dtype", "members"}
        return self._replace(**{name: getattr(self, name)[numbers] for name in by_row})

    def merged(self, labels: Labels) -> tuple["Quotient", Int[np.ndarray, " m"]]:
        """With these new nodes, and the numbers here of its rows: those that can leave a node."""
        owners = labels[self.owners]
        old = self.rows
        targets = labels.astype(old.indices.dtype)[old.indices]
        data = np.where(targets == np.repeat(owners, np.diff(old.indptr)), 0, old.data)
        rows = sp.csr_array((data, targets, old.indptr.copy()), (len(owners), labels.max() + 1))
        rows.eliminate_zeros()
        kept = np.flatnonzero(np.diff(rows.indptr))
        kept = kept[np.argsort(owners[kept], kind="stable")]
        members = self.members.merged(labels)
        part = self._replace(owners=owners, rows=rows, members=members).of_rows(kept)
        outflows = part.rows @ np.ones(part.size)
        limit = 8 * magnitude_limit(float)
        part.rows.data /= np.repeat(outflows, np.diff(part.rows.indptr))
        # No vector that passes for a bound is large enough to make up for the limit.
        rewards = np.clip(part.rewards / outflows[:, None], -limit, limit)
        return part._replace(rewards=rewards, outflows=part.outflows * outflows), kept

    def differences(self, x: Vector) -> Float[np.ndarray, " nnz"]:
        return x[self.rows.indices] - np.repeat(x[self.owners], np.diff(self.rows.indptr))

    def drift(self, x: Vector) -> tuple[RowVector, RowVector]:
        """sum p (x_j - x_i) for each row, and the most that it is off."""
        entries = entry_rows(self.rows)
        differences = self.differences(x)
        terms = self.rows.data * differences
        drift, size, reach = (
            np.bincount(entries, y, len(self.owners)) for y in (terms, abs(terms), abs(differences))
        )
        error = margins.stopping_margin(
            self.dtype, self.entry_errors, self.widths, self.outflows, size, reach
        )
        return drift, error

    def first_rows(self) -> Choice:
        """Stopping, where a node can."""
        return np.searchsorted(self.owners, np.arange(self.size))

    def routes(self, among: Bool[np.ndarray, " L"], goals: Bool[np.ndarray, " n"]) -> Routes:
        """To the goals, by these rows. They are those that each member would take by itself."""
        numbers = np.flatnonzero(among)
        members = self.members
        far = members.spread(1 + members.sum(np.arange(self.size) < self.size - 1))
        rows = self.rows if among.all() else self.rows[numbers]
        nodes, taken = routes(self.owners[numbers], rows, np.flatnonzero(goals), far)
        return nodes, numbers[taken]


def follow_exits(
    model: HostModel,
    chosen: Int[np.ndarray, " S"],
    labels: Labels,
    inner: Int[np.ndarray, " m"],
    exits: Int[np.ndarray, " k"],
) -> None:
    """Write the pairs `exits` into `chosen`, and `inner` pairs by which their nodes get to them."""
    states = model.states
    is_left: Bool[np.ndarray, " S"] = np.zeros(len(labels), bool)
    is_left[labels[states[exits]]] = True
    is_left &= np.bincount(labels, minlength=len(labels)) > 1
    ways = inner[is_left[labels[states[inner]]]]
    travellers, route = routes(states[ways], sparse_rows(model.rows)[ways], states[exits])
    chosen[travellers] = ways[route]
    chosen[states[exits]] = exits
