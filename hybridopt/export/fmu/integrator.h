/* The integrator for co-simulation: the L-stable Rosenbrock method RODAS3 (Sandu et al. 1997) on the exact Jacobian. */

#define ROOM(count) ((count) + 1) /* C has no empty arrays */
#define MOST_STEPS 1000000        /* in one communication step */
#define SWITCH_SHARE 1e-9         /* of the time scale: a step across a switch is no longer */

typedef struct {
    double values[N_VALUES];
    double slopes[ROOM(N_U)]; /* of the inputs, within a communication step */
    double tolerance, step;
    int events_asked, events_done, has_had_event, has_started;
} State;

typedef struct {
    double jacobian[ROOM(N_X * N_X)], factors[ROOM(N_X * N_X)];
    int pivots[ROOM(N_X)];
} Workspace;

typedef void Function(double t, const double *x, const double *u, const double *p, double *out);

static int all_finite(const double *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* At a time t that may lie ahead of the state's own. */
static void evaluate(Function *function, const State *s, double t, const double *x, double *out)
{
    double u[ROOM(N_U)] = {0};
    for (int i = 0; i < N_U; i++) u[i] = s->values[AT_U + i] + s->slopes[i] * (t - s->values[AT_TIME]);
    function(t, x, u, s->values + AT_P, out);
}

/* LU factors of diagonal*I - J, with row pivoting. A singular matrix gives a step that is not finite. */
static void factorise(Workspace *w, double diagonal)
{
    double *a = w->factors;
    for (int i = 0; i < N_X * N_X; i++) a[i] = isfinite(w->jacobian[i]) ? -w->jacobian[i] : 0;
    for (int i = 0; i < N_X; i++) a[i * N_X + i] += diagonal;
    for (int k = 0; k < N_X; k++) {
        int pivot = k;
        for (int i = k + 1; i < N_X; i++)
            if (fabs(a[i * N_X + k]) > fabs(a[pivot * N_X + k])) pivot = i;
        w->pivots[k] = pivot;
        for (int j = 0; j < N_X; j++) {
            const double kept = a[k * N_X + j];
            a[k * N_X + j] = a[pivot * N_X + j];
            a[pivot * N_X + j] = kept;
        }
        for (int i = k + 1; i < N_X; i++) {
            const double multiple = a[i * N_X + k] /= a[k * N_X + k];
            if (multiple != 0)
                for (int j = k + 1; j < N_X; j++) a[i * N_X + j] -= multiple * a[k * N_X + j];
        }
    }
}

static void solve(const Workspace *w, double *b)
{
    const double *a = w->factors;
    for (int i = 0; i < N_X; i++) {
        const double kept = b[w->pivots[i]];
        b[w->pivots[i]] = b[i];
        b[i] = kept;
        for (int j = 0; j < i; j++) b[i] -= a[i * N_X + j] * b[j];
    }
    for (int i = N_X - 1; i >= 0; i--) {
        for (int j = i + 1; j < N_X; j++) b[i] -= a[i * N_X + j] * b[j];
        b[i] /= a[i * N_X + i];
    }
}

/* One step of length h from (t, x) to y. Returns its error over the tolerance. */
static double attempt(const State *s, Workspace *w, double t, const double *x, double h, double *y)
{
    double f[ROOM(N_X)], drift[ROOM(N_X)], k1[ROOM(N_X)], k2[ROOM(N_X)], k3[ROOM(N_X)], k4[ROOM(N_X)];
    const double later = t + 1e-4 * h;
    double error = 0;
    evaluate(rhs, s, t, x, f);
    evaluate(rhs, s, later, x, drift);
    factorise(w, 2 / h);
    for (int i = 0; i < N_X; i++) {
        drift[i] = later > t ? h * (drift[i] - f[i]) / (later - t) : 0;
        k1[i] = f[i] + 0.5 * drift[i];
    }
    solve(w, k1);
    for (int i = 0; i < N_X; i++) k2[i] = f[i] + 4 * k1[i] / h + 1.5 * drift[i];
    solve(w, k2);
    for (int i = 0; i < N_X; i++) y[i] = x[i] + 2 * k1[i];
    evaluate(rhs, s, t + h, y, k3);
    for (int i = 0; i < N_X; i++) k3[i] += (k1[i] - k2[i]) / h;
    solve(w, k3);
    for (int i = 0; i < N_X; i++) y[i] += k3[i];
    evaluate(rhs, s, t + h, y, k4);
    for (int i = 0; i < N_X; i++) k4[i] += (k1[i] - k2[i] - 8 * k3[i] / 3) / h;
    solve(w, k4);
    for (int i = 0; i < N_X; i++) {
        y[i] += k4[i];
        const double size = fmax(fabs(x[i]), fabs(y[i])) + 1e-3 * NOMINALS[i];
        error = fmax(error, fabs(k4[i]) / (s->tolerance * size));
        /* The method is exact for x' = x^2, and would step over the pole without this. */
        if (fabs(y[i] - x[i]) > 0.5 * fabs(x[i]) + NOMINALS[i]) error = HUGE_VAL;
    }
    evaluate(rhs, s, t + h, y, f);
    return all_finite(y, N_X) && all_finite(f, N_X) ? error : HUGE_VAL;
}

/* A pulse that lies between a step's ends leaves no trace in its error. */
static int passes_switch(const State *s, double t, const double *x, double h, const double *y)
{
    double before[ROOM(N_SWITCHES)] = {0}, after[ROOM(N_SWITCHES)] = {0};
    evaluate(switches, s, t, x, before);
    evaluate(switches, s, t + h, y, after);
    for (int i = 0; i < N_SWITCHES; i++)
        if ((before[i] > 0) != (after[i] > 0)) return 1;
    /* A long step may pass two whole numbers, and no sign shows that. */
    double first[ROOM(N_ROUNDINGS)] = {0}, last[ROOM(N_ROUNDINGS)] = {0};
    evaluate(roundings, s, t, x, first);
    evaluate(roundings, s, t + h, y, last);
    for (int i = 0; i < N_ROUNDINGS; i++)
        if (first[i] != last[i]) return 1;
    return 0;
}

/* Moves the time, the states and the inputs on, as far as it gets. Returns whether that is `end`. */
static int integrate(State *s, Workspace *w, double end)
{
    double *x = s->values + AT_X, y[ROOM(N_X)], t = s->values[AT_TIME];
    const double span = end - t, scale = fmax(fabs(end), span);
    int has_moved = 1;
    if (s->step <= 0) s->step = 1e-3 * span;
    for (long count = 0; t < end && count < MOST_STEPS; count++) {
        const int is_last = s->step >= end - t;
        const double h = is_last ? end - t : s->step;
        if (t + h == t) break;
        if (has_moved) evaluate(jacobian, s, t, x, w->jacobian);
        const double error = attempt(s, w, t, x, h, y);
        const double next = h * fmin(5, fmax(0.2, 0.9 / cbrt(error + 1e-30)));
        const int is_early = h > SWITCH_SHARE * scale && passes_switch(s, t, x, h, y);
        has_moved = error <= 1 && !is_early;
        if (!has_moved) {
            s->step = fmin(next, 0.5 * h);
            continue;
        }
        s->step = is_last ? fmax(s->step, next) : next;
        t = is_last ? end : t + h;
        memcpy(x, y, N_X * sizeof *x);
    }
    for (int i = 0; i < N_U; i++) s->values[AT_U + i] += s->slopes[i] * (t - s->values[AT_TIME]);
    s->values[AT_TIME] = t;
    return t >= end;
}
