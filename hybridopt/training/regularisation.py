import numpy as np, os

FIRST_DECAY = float(os.environ.get("D0", 1.0))
MOST_UPDATES = 12


def next_decay(task, linear, space, values, decay):
    n = task.n_theta
    r, J = linear.without_locals(space)
    free = space.free[:n]
    sc = space.scale[:n][free]
    J = J[:, free] * sc
    dec = task.decayed[:n][free]
    w = ((values - space.centre)[:n])[free] / sc
    if not dec.any():
        return decay
    P0 = np.where(dec, 0, space.precision[:n][free] * sc**2 + 1e-9)
    H = J.T @ J
    rule = os.environ.get("RULE", "evidence")
    if rule.startswith("evid"):
        C = np.linalg.inv(H + np.diag(P0 + 2 * decay * dec))
        g = dec.sum() - 2 * decay * np.diag(C)[dec].sum()
        s2 = r @ r / max(task.points - g - (~dec).sum() - space.free[n:].sum(), 1)
        if rule != "evidence":
            s2 = max(s2, 1) if task.observations.stated.all() else s2
        if rule.startswith("evidac"):
            o = task.observations
            k = np.lexsort((o.node, o.variable, o.run))
            q = r[k]
            same = (np.diff(o.run[k]) == 0) & (np.diff(o.variable[k]) == 0)
            s2 *= float(rule[6:] or 1)
            rho = np.clip(np.sum(q[1:] * q[:-1] * same) / (q @ q), 0, 0.9)
            s2 *= (1 + rho) / (1 - rho)
        return float(np.clip(g * s2 / (2 * w[dec] @ w[dec] + 1e-12), decay / 5, decay * 5))
    y = J @ w - r
    best = []
    lams = decay * np.array([1 / 4, 1 / 2, 1, 2, 4])
    for lam in lams:
        C = np.linalg.inv(H + np.diag(P0 + 2 * lam * dec))
        e = y - J @ (C @ (J.T @ y))
        JC = J @ C
        tot = []
        for g in np.unique(linear.group):
            k = linear.group == g
            tot.append(np.sum(np.linalg.solve(np.eye(k.sum()) - JC[k] @ J[k].T, e[k]) ** 2))
        best.append(np.sum(tot) if rule == "loo" else np.mean(np.log(tot)))
    return float(np.clip(lams[np.argmin(best)], 1e-4, 1e4))
