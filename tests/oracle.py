"""The models' equations, written plainly and summed over every class, node and path.

It reads only a model's description, its ``params`` and a frame, and shares no code with the
library. Formulas may hold columns, ``lag(column)`` and ``offset(x)``, and groups are by ``z``.
Group terms are by ``school`` or ``id``, with slopes of ``x``, and it takes their effects as known.
Rows whose times are not among the waves are visits: ``time`` then numbers them, beside ``clock``.
"""

import math
from collections import defaultdict
from itertools import combinations, pairwise, product

import numpy as np
from scipy import optimize, stats
from scipy.linalg import expm
from scipy.special import expit, logsumexp, softmax


class Oracle:
    def __init__(self, model, params, times):
        self.model, self.params, self.times = model, params, list(times)
        self.k = model.states
        self.m = model.clusters.classes if model.clusters else 1
        formulas = [x.formula or "" for x in (model.initial, model.transition, *model.measurement)]
        self.first = int(any("lag(" in text for text in formulas))
        self.nodes = [(0.0, 1.0)]
        if any(getattr(family, "random_intercept", False) for family in model.measurement):
            points, weights = np.polynomial.hermite.hermgauss(model.quadrature)
            self.nodes = list(zip(points * math.sqrt(2), weights / math.sqrt(math.pi), strict=True))
        self._joint, self.timed = {}, hasattr(model.transition, "exact")
        #: The row of the subject in hand, which holds its groups.
        self.subject = {}
        #: Responses after this time are left out.
        self.until = math.inf

    def get(self, name, time=None, klass=0):
        """A parameter at one time and class, in the subject's groups."""
        array = self.params[name]
        at = []
        for dim in array.dims:
            if dim in ("z", "school", "id"):
                at.append(list(array.indexes[dim]).index(self.subject[dim]))
            elif dim in ("cluster_class", "mover_class") and not name.startswith("cluster"):
                at.append(klass)
            elif dim == "period" and getattr(self.model.transition, "breaks", ()):
                at.append(sum(time > end for end in self.model.transition.breaks))
            elif dim == "period" or dim.endswith("time"):
                at.append(list(array.indexes[dim]).index(time))
            else:
                at.append(slice(None))
        return array.values[tuple(at)]

    def effect(self, name, row):
        """x'beta and the group effects, shaped like one term's coefficients."""
        effect, last = 0.0, None
        if f"{name}_coef" in self.params:
            coef = self.params[f"{name}_coef"]
            terms = coef.indexes[next(dim for dim in coef.dims if dim.endswith("_term"))]
            effect = np.tensordot([row[term] for term in terms], self.get(f"{name}_coef"), 1)
            last = coef.dims[-1]
        for column, term in product(["school", "id"], ["", "_x"]):
            if (key := f"{name}_{column}{term}_effect") in self.params:
                self.subject = self.subject | {column: row[column]}
                effect = effect + self.get(key) * (row["x"] if term else 1)
                last = self.params[key].dims[-1]
        return effect[:, None] if name.startswith("response") and last == "state" else effect

    def possible(self, name, mask, time=None, klass=0):
        """A mask, less the cells that ``fixed`` sets to zero."""
        named = any(label.split("[")[0] == name for label in self.model.fixed or ())
        return mask & (self.get(name, time, klass) > 0) if named else mask

    def initial(self, row, klass):
        spec = self.model.initial
        if hasattr(self.model.transition, "outer_states"):
            return (self.get("outer_initial")[:, None] * self.get("inner_initial")).ravel()
        if spec.pattern == "uniform":
            return np.full(self.k, 1 / self.k)
        if spec.pattern == "stationary":
            moves = expm(self.rates(row, 0, klass)) if self.timed else self.transition(row, klass)
            balance = moves.T - np.eye(self.k)
            balance[0] = 1
            return np.linalg.solve(balance, np.eye(self.k)[0])
        if spec.design is not None:
            logits = np.append(0, np.array(spec.design) @ self.get("initial_beta", klass=klass))
        elif "initial_intercept" in self.params:
            logits = self.get("initial_intercept", klass=klass)
        else:
            return self.get("initial", klass=klass)
        logits = logits + self.effect("initial", row)
        if "initial_shift" in self.params:
            logits = logits + self.get("initial_shift", klass=klass)
        return inverse_link(
            spec.link, logits, self.possible("initial", np.ones(self.k, dtype=bool), klass=klass)
        )

    def mask(self):
        pattern, (u, v) = self.model.transition.pattern, np.indices((self.k, self.k))
        if not isinstance(pattern, str):
            return np.array(pattern, dtype=bool)
        return {"tridiagonal": abs(u - v) < 2, "upper": v >= u, "identity": u == v}.get(
            pattern, u >= 0
        )

    def rates(self, row, time, klass):
        """Q just before a time, under the covariates of a row."""
        if self.model.clusters and self.model.clusters.stayers and klass == self.m - 1:
            return np.zeros((self.k, self.k))
        rates = np.maximum(self.get("rate", time, klass), 0)
        if "rate_intercept" in self.params:
            logs = self.get("rate_intercept", time, klass) + self.effect("rate", row)
            rates = np.exp(logs) * (rates > 0)
        return rates - np.diag(rates.sum(1))

    def flow(self, before, row, klass):
        """From one row to the next. A density, if that one's responses show an exact state."""
        spec, matrix = self.model.transition, np.eye(self.k)
        start, end = before["clock"], row["clock"]
        for since, until in pairwise(
            [start, *sorted(x for x in spec.breaks if start < x < end), end]
        ):
            rates = self.rates(before, until, klass)
            matrix = matrix @ expm((until - since) * rates)
        exact = np.isin(np.arange(1, self.k + 1), spec.exact)
        if not self.emission(row, 0.0)[~exact].any():
            return matrix @ (rates * exact)
        readings = [x for f in self.model.measurement if not f.tells_state for x in f.items]
        attended = row["time"] <= self.until and any(not math.isnan(row[x]) for x in readings)
        return matrix * ~exact if attended else matrix

    def transition(self, row, klass, previous=0):
        spec, time = self.model.transition, row["time"]
        if hasattr(spec, "outer_states"):
            outer, inner = self.get("outer_transition"), self.get("inner_transition")
            new_day = self.times.index(time) % spec.occasions == 0
            pairs = list(product(range(len(outer)), range(inner.shape[1])))
            return np.array(
                [
                    [
                        outer[d, e] * self.get("inner_initial")[e, t]
                        if new_day
                        else (d == e) * inner[d, s, t]
                        for e, t in pairs
                    ]
                    for d, s in pairs
                ]
            )
        if self.model.clusters and self.model.clusters.stayers and klass == self.m - 1:
            return np.eye(self.k)
        mask, eye = self.mask(), np.eye(self.k, dtype=bool)
        if spec.link == "linear":
            matrix = np.zeros((self.k, self.k))
            matrix[mask & ~eye] = np.array(spec.design) @ self.get("transition_delta", time, klass)
            return matrix + np.diag(1 - matrix.sum(1))
        if spec.design is not None:
            logits = np.zeros((self.k, self.k))
            cells = mask & (~eye if spec.link == "multinomial" else np.cumsum(mask, 1) > 1)
            logits[cells] = np.array(spec.design) @ self.get("transition_beta", time, klass)
        elif "transition_intercept" in self.params:
            logits = self.get("transition_intercept", time, klass)
            logits = logits[previous] if spec.order == 2 else logits
        else:
            matrix = self.get("transition", time, klass)
            return matrix[previous] if spec.order == 2 else matrix
        if spec.link == "difference":
            gamma = self.effect("transition_state", row)
            logits = logits + np.subtract.outer(gamma, gamma)
        else:
            logits = logits + self.effect("transition", row) * (
                ~eye if spec.pattern == "equal" else 1
            )
        if "transition_shift" in self.params:
            logits = logits + self.get("transition_shift", time, klass)
        mask = self.possible("transition", mask, time, klass)
        return np.array([inverse_link(spec.link, *each) for each in zip(logits, mask, strict=True)])

    def categorical(self, family, item, row, node, ability):
        """P(category | state) for one item."""
        name, time, link = f"response_{item}", row["time"], getattr(family, "link", "multinomial")
        size = self.params.sizes[f"{item}_level"]
        later = np.arange(size) > 0
        if getattr(family, "design", None) is not None:
            logits = np.zeros((self.k, size))
            logits[:, 1:] = (np.array(family.design) @ self.get("response_beta")).reshape(
                self.k, -1
            )
        elif ability is not None:
            rasch = type(family).__name__ == "Rasch"
            cuts = np.append(0, self.get(f"{'difficulty' if rasch else 'threshold'}_{item}", time))
            slope = (
                self.get(f"discrimination_{item}", time)
                if f"discrimination_{item}" in self.params
                else 1
            )
            logits, link = slope * (ability[:, None] - cuts), "global" if rasch else link
        elif f"{name}_intercept" in self.params:
            logits = self.get(f"{name}_intercept", time)
        else:
            return self.get(name, time)
        logits = logits + self.effect(name, row) * later
        if f"{name}_loading" in self.params:
            logits = logits + self.get(f"{name}_loading") * node * later
        mask = self.possible(name, np.ones(logits.shape, dtype=bool), time)
        return np.array([inverse_link(link, *each) for each in zip(logits, mask, strict=True)])

    def joint(self, family, row):
        """A Marginal family's probabilities, as (state, item, item, ...), by root finding."""
        kinds = (
            [family.logits] * len(family.items) if isinstance(family.logits, str) else family.logits
        )
        sizes = [self.params.sizes[f"{item}_level"] for item in family.items]
        logits = np.hstack(
            [
                self.get(f"response_{x}_intercept", row["time"]) + self.effect(f"response_{x}", row)
                for x in family.items
            ]
        )
        ratios = [
            self.get(f"log_odds_ratio_{a}_{b}", row["time"]).ravel()
            for a, b in combinations(family.items, 2)
        ]
        cells = np.array(list(np.ndindex(*sizes)))
        dummies = [[cells[:, j] == y for y in range(1, size)] for j, size in enumerate(sizes)]
        pairs = [
            a & b for first, second in combinations(dummies, 2) for a, b in product(first, second)
        ]
        design = np.array([*(x for each in dummies for x in each), *pairs], dtype=float).T

        def table(effects):
            return softmax(design @ effects).reshape(sizes)

        def solve(target):
            found = optimize.root(
                lambda x: marginal_parameters(table(x), kinds) - target, 0 * target, tol=1e-13
            )
            return table(found.x)

        if logits.tobytes() not in self._joint:
            self._joint[logits.tobytes()] = np.array(
                [solve(np.concatenate([x, *ratios])) for x in logits]
            )
        return self._joint[logits.tobytes()]

    def gaussian(self, family, row, given):
        if not given:
            return np.ones(self.k)
        means = np.array([self.location(item, row, lambda x: x) for item in given]).T
        sd = np.array(
            [np.broadcast_to(self.get(f"response_{item}_sd"), self.k) for item in given]
        ).T
        at = [family.items.index(item) for item in given]
        correlation = np.eye(len(given))
        if "correlation" in self.params:
            correlation = self.get("correlation")[..., at, :][..., at]
        covariance = sd[:, :, None] * sd[:, None, :] * correlation
        values = [row[item] for item in given]
        return np.array(
            [stats.multivariate_normal.pdf(values, *x) for x in zip(means, covariance, strict=True)]
        )

    def location(self, item, row, inverse):
        if f"response_{item}_intercept" not in self.params:
            return self.get(f"response_{item}")
        effect = np.ravel(self.effect(f"response_{item}", row))
        return inverse(self.get(f"response_{item}_intercept") + effect)

    def count(self, family, item, row):
        mean = self.location(item, row, np.exp)
        mean = mean * (np.exp(row["x"]) if "offset(x)" in (family.formula or "") else 1)
        chance = stats.poisson.pmf(row[item], mean)
        if type(family).__name__ == "NegativeBinomial":
            size = 1 / np.maximum(self.get(f"response_{item}_dispersion"), 1e-6)
            exact = stats.nbinom.pmf(row[item], size, size / (size + mean))
            chance = np.where(size < 1e6, exact, chance)
        if not family.zero_inflated:
            return chance
        extra = self.get(f"response_{item}_inflation")[:, 1]
        return (1 - extra) * chance + extra * (row[item] == 0)

    def known(self, family, code):
        states = dict(family.sets or ()).get(code, [code])
        return np.isin(np.arange(1, self.k + 1), states)

    def emission(self, row, node):
        density, abilities = np.ones(self.k), iter(["ability", "ability2", "ability3"])
        for family in self.model.measurement:
            kind = type(family).__name__
            items = {
                "Dropout": ["dropout"],
                "Missingness": [f"{x}_missing" for x in family.items],
            }.get(kind, family.items)
            timely = row["time"] < self.until or (row["time"] == self.until and kind != "Dropout")
            given = [item for item in items if timely and not np.isnan(row[item])]
            has_ability = kind in ("Ordinal", "Rasch") and getattr(family, "design", None) is None
            ability = self.get(next(abilities)) if has_ability else None
            if kind == "Gaussian":
                density = density * self.gaussian(family, row, given)
            elif kind == "Marginal" and given:
                at = [int(row[item]) if item in given else slice(None) for item in items]
                density = density * self.joint(family, row)[(slice(None), *at)].reshape(
                    self.k, -1
                ).sum(1)
            for item in given if kind not in ("Gaussian", "Marginal") else ():
                if kind in ("Poisson", "NegativeBinomial"):
                    density = density * self.count(family, item, row)
                elif kind == "Known":
                    density = density * self.known(family, row[item])
                else:
                    density = (
                        density
                        * self.categorical(family, item, row, node, ability)[:, int(row[item])]
                    )
        return density

    def rows(self, subject):
        """One subject's occasions, up to its last row, with its lags and gaps as columns."""
        subject = subject.sort_values("time").assign(clock=subject["time"])
        if not subject["time"].isin(self.times).all():
            subject["time"] = self.times[: len(subject)]
        frame = subject.set_index("time").reindex(
            self.times[: self.times.index(subject["time"].max()) + 1]
        )
        kinds = {type(family).__name__: family for family in self.model.measurement}
        items = [x for family in self.model.measurement for x in family.items]
        columns = {f"lag({name})": frame[name].shift() for name in frame}
        if "Missingness" in kinds:
            columns |= {
                f"{item}_missing": frame[item].isna() * 1.0 for item in kinds["Missingness"].items
            }
        if "Dropout" in kinds:
            present = frame[items].notna().any(axis=1) | ("Missingness" in kinds)
            left = (frame.index == frame.index[present].max()) * 1.0
            columns["dropout"] = np.where(present & (frame.index != self.times[-1]), left, np.nan)
        return frame.assign(**columns).reset_index().to_dict("records")[self.first :]

    def paths(self, rows, classes):
        """P(path, responses | the class at each occasion) for every path, as an array."""
        n, self.subject = len(rows), rows[0]
        second = getattr(self.model.transition, "order", 1) == 2
        initial = self.initial(rows[0], classes[0])
        moves = [
            [self.flow(rows[t - 1], rows[t], classes[t])]
            if self.timed
            else [self.transition(rows[t], classes[t], p) for p in range(1 + self.k * second)]
            for t in range(1, n)
        ]
        every = np.array(list(product(range(self.k), repeat=n))).T
        chance = initial[every[0]]
        for t in range(1, n):
            previous = every[t - 2] + 1 if second and t > 1 else 0
            chance = chance * np.array(moves[t - 1])[previous, every[t - 1], every[t]]
        responses = sum(
            weight
            * np.prod(
                [self.emission(row, node)[path] for row, path in zip(rows, every, strict=True)],
                axis=0,
            )
            for node, weight in self.nodes
        )
        return (chance * responses).reshape((self.k,) * n)

    def class_paths(self, row):
        """Each possible history of classes, with its probability."""
        n = len(self.times) - self.first
        if self.m == 1:
            return [((0,) * n, 1.0)]
        shares = self.get("cluster")
        if "cluster_intercept" in self.params:
            shares = softmax(self.get("cluster_intercept") + self.effect("cluster", row))
        if not self.model.clusters.dynamic:
            return [((c,) * n, shares[c]) for c in range(self.m)]
        moves = self.get("cluster_transition")
        return [
            (c, shares[c[0]] * moves[c[:-1], c[1:]].prod())
            for c in product(range(self.m), repeat=n)
        ]

    def solve(self, frame, cluster=None):
        """The log-likelihood; P(path | data) by subject; and P(class history | data) by unit."""
        loglik, paths, classes = 0.0, defaultdict(float), {}
        for unit, members in frame.groupby(cluster if cluster and self.m > 1 else "id"):
            rows = {id: self.rows(subject) for id, subject in members.groupby("id")}
            histories = self.class_paths(next(iter(rows.values()))[0])
            joint = [
                {id: self.paths(x, history) for id, x in rows.items()} for history, _ in histories
            ]
            logs = [
                math.log(p) + sum(math.log(x.sum() or 1e-300) for x in each.values())
                for (_, p), each in zip(histories, joint, strict=True)
            ]
            loglik += logsumexp(logs)
            classes[unit] = dict(
                zip((history for history, _ in histories), softmax(logs), strict=True)
            )
            for share, each in zip(softmax(logs), joint, strict=True):
                for id, table in each.items():
                    paths[id] = paths[id] + share * table / (table.sum() or 1)
        return loglik, paths, classes


def inverse_link(link, logits, possible):
    result, logits = np.zeros(len(possible)), np.broadcast_to(logits, len(possible))[possible]
    if link in ("multinomial", "difference"):
        result[possible] = softmax(logits)
        return result
    above = stats.norm.cdf(logits[1:]) if link == "probit" else expit(logits[1:])
    above = np.cumprod(above) if link == "continuation" else above
    result[possible] = -np.diff([1, *above, 0])
    return result


def marginal_parameters(table, kinds):
    """The marginal logits of a joint table, and then the log-odds ratios of each pair of items."""

    def sides(j, y):
        values = np.arange(table.shape[j])
        high = values == y if kinds[j] == "local" else values >= y
        return np.array(
            [values < y if kinds[j] == "global" else values == y - 1, high], dtype=float
        )

    def margin(*kept):
        return table.sum(tuple(set(range(table.ndim)) - set(kept)))

    found = []
    for j in range(table.ndim):
        found += [np.diff(np.log(sides(j, y) @ margin(j)))[0] for y in range(1, table.shape[j])]
    for i, j in combinations(range(table.ndim), 2):
        for y, z in product(range(1, table.shape[i]), range(1, table.shape[j])):
            cells = np.log(sides(i, y) @ margin(i, j) @ sides(j, z).T)
            found.append(cells[0, 0] + cells[1, 1] - cells[0, 1] - cells[1, 0])
    return np.array(found)


def filtered(oracle, frame, cluster=None):
    """P(state | the responses up to each occasion), by subject and time."""
    found = {}
    for time in oracle.times[oracle.first :]:
        oracle.until = time
        for id, joint in oracle.solve(frame, cluster)[1].items():
            at = oracle.times.index(time) - oracle.first
            if at < joint.ndim:
                found[id, time] = joint.sum(tuple(set(range(joint.ndim)) - {at}))
    return found
