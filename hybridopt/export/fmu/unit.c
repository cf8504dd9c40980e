/*
 * The FMI 2.0 functions of a model that hybridopt exported. This is the one file to compile, as C99.
 *
 * An importing tool supplies fmi2Functions.h. The functions then carry the model's prefix, unless
 * FMI2_OVERRIDE_FUNCTION_PREFIX is defined. A shared library needs no header:
 *
 *     cc -O1 -shared -fPIC -DHYBRIDOPT_STANDALONE unit.c -o MODEL.so -lm
 */

#include <stdlib.h>
#include <string.h>

#include "equations.h"
#include "integrator.h"

#ifdef HYBRIDOPT_STANDALONE
#include "standalone.h"
#else
#if !defined FMI2_FUNCTION_PREFIX && !defined FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX MODEL_PREFIX
#endif
#include "fmi2Functions.h"
#endif

#ifdef __GNUC__ /* the standard fixes the arguments, whether they are of use or not */
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define API FMI2_Export fmi2Status
#define STATE (&((Unit *)c)->state)
#define WITHIN(place, block) ((long)(place) >= AT_##block && (long)(place) < AT_##block + N_##block)

typedef struct {
    State state;
    Workspace workspace;
    fmi2CallbackFunctions callbacks;
    char *name;
} Unit;

static fmi2Status report(void *c, fmi2Status status, const char *text)
{
    const Unit *unit = c;
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (unit->callbacks.logger)
        unit->callbacks.logger(unit->callbacks.componentEnvironment, unit->name, status, category,
                               "At time %g: %s", unit->state.values[AT_TIME], text);
    return status;
}

static fmi2Status refuse(void *c, const char *text) { return report(c, fmi2Error, text); }

static fmi2Status none_of(void *c, size_t count)
{
    return count ? refuse(c, "no variable of this type has that value reference.") : fmi2OK;
}

static fmi2Status not_offered(void *c) { return refuse(c, "this FMU does not offer that function."); }

/* Until initialisation ends, the states follow the start values. */
static double *states(State *s)
{
    if (!s->has_started)
        for (int i = 0; i < N_X; i++) s->values[AT_X + i] = START_OF[i] < 0 ? 0 : s->values[AT_START + START_OF[i]];
    return s->values + AT_X;
}

static void calculate(Function *function, State *s, double *out)
{
    evaluate(function, s, s->values[AT_TIME], states(s), out);
}

/* The sample and the boluses, if the event number has changed. */
static fmi2Status apply_events(void *c)
{
    State *s = STATE;
    double *v = s->values, after[ROOM(N_X)] = {0};
    if (s->events_asked == s->events_done) return fmi2OK;
    for (int i = 0; i < N_AMOUNT; i++)
        if (v[AT_AMOUNT + i] < 0) return refuse(c, "a sample or a bolus is negative. Give a positive amount.");
    after_events(v[AT_TIME], states(s), v + AT_U, v + AT_P, after, v + AT_AMOUNT);
    if (!all_finite(after, N_X) || (VOLUME >= 0 && after[VOLUME < 0 ? 0 : VOLUME] <= 0))
        return refuse(c, "the sample and the boluses empty the vessel, or leave a state that is not finite.");
    memcpy(v + AT_X, after, N_X * sizeof *v);
    s->events_done = s->events_asked;
    s->has_had_event = 1;
    return fmi2OK;
}

/* The life of an instance. */

FMI2_Export const char *fmi2GetTypesPlatform(void) { return "default"; }
FMI2_Export const char *fmi2GetVersion(void) { return "2.0"; }
API fmi2SetDebugLogging(void *c, int on, size_t count, const char *const categories[]) { return fmi2OK; }

API fmi2Reset(void *c)
{
    memset(STATE, 0, sizeof(State));
    memcpy(STATE->values, DEFAULTS, sizeof DEFAULTS);
    STATE->tolerance = 1e-8;
    return fmi2OK;
}

FMI2_Export void fmi2FreeInstance(void *c)
{
    if (c) free(((Unit *)c)->name);
    free(c);
}

FMI2_Export void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid, const char *resources,
                                  const fmi2CallbackFunctions *callbacks, int visible, int logging)
{
    Unit *unit = name && guid && callbacks ? calloc(1, sizeof(Unit)) : NULL;
    if (unit && (unit->name = malloc(strlen(name) + 1))) {
        strcpy(unit->name, name);
        memcpy(&unit->callbacks, callbacks, sizeof *callbacks);
        fmi2Reset(unit);
        if (strcmp(guid, MODEL_GUID) == 0) return unit;
        refuse(unit, "modelDescription.xml belongs to another export than this binary.");
    }
    fmi2FreeInstance(unit);
    return NULL;
}

API fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop)
{
    if (has_tolerance && tolerance > 0) STATE->tolerance = tolerance;
    STATE->values[AT_TIME] = start;
    return fmi2OK;
}

API fmi2EnterInitializationMode(void *c) { return fmi2OK; }

API fmi2ExitInitializationMode(void *c)
{
    states(STATE);
    STATE->has_started = 1;
    return fmi2OK;
}

API fmi2Terminate(void *c)
{
    for (int i = 0; i < N_AMOUNT; i++)
        if (STATE->values[AT_AMOUNT + i] != 0 && !STATE->has_had_event)
            return report(c, fmi2Warning, "a sample or a bolus was set but never applied. Change event_number.");
    return fmi2OK;
}

/* Values. */

API fmi2GetReal(void *c, const unsigned references[], size_t count, double values[])
{
    State *s = STATE;
    int has_outputs = 0, has_derivatives = 0;
    states(s);
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= N_VALUES) return none_of(c, 1);
        if (WITHIN(references[i], Y) && !has_outputs++) calculate(observe, s, s->values + AT_Y);
        if (WITHIN(references[i], DX) && !has_derivatives++) calculate(rhs, s, s->values + AT_DX);
        values[i] = s->values[references[i]];
    }
    return all_finite(values, count) ? fmi2OK : report(c, fmi2Warning, "a value is not finite.");
}

API fmi2SetReal(void *c, const unsigned references[], size_t count, const double values[])
{
    for (size_t i = 0; i < count; i++) {
        const unsigned k = references[i];
        if (!(WITHIN(k, U) || WITHIN(k, P) || WITHIN(k, AMOUNT) || (WITHIN(k, START) && !STATE->has_started)))
            return refuse(c, "only inputs and parameters can be set, and start values before the start.");
        if (!isfinite(values[i])) return refuse(c, "an input or a parameter is not finite.");
        STATE->values[k] = values[i];
        if (WITHIN(k, U)) STATE->slopes[k - AT_U] = 0;
    }
    return fmi2OK;
}

API fmi2GetInteger(void *c, const unsigned references[], size_t count, int values[])
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] || !N_AMOUNT) return none_of(c, 1);
        values[i] = STATE->events_asked;
    }
    return fmi2OK;
}

API fmi2SetInteger(void *c, const unsigned references[], size_t count, const int values[])
{
    for (size_t i = 0; i < count; i++) {
        if (references[i] || !N_AMOUNT) return none_of(c, 1);
        STATE->events_asked = values[i];
    }
    return fmi2OK;
}

API fmi2GetBoolean(void *c, const unsigned r[], size_t count, int values[]) { return none_of(c, count); }
API fmi2SetBoolean(void *c, const unsigned r[], size_t count, const int values[]) { return none_of(c, count); }
API fmi2GetString(void *c, const unsigned r[], size_t count, const char *values[]) { return none_of(c, count); }
API fmi2SetString(void *c, const unsigned r[], size_t count, const char *const values[]) { return none_of(c, count); }

API fmi2GetFMUstate(void *c, void **saved)
{
    if (!*saved && !(*saved = malloc(sizeof(State)))) return refuse(c, "out of memory.");
    memcpy(*saved, STATE, sizeof(State));
    return fmi2OK;
}

API fmi2SetFMUstate(void *c, void *saved)
{
    if (!saved) return refuse(c, "no state was saved.");
    memcpy(STATE, saved, sizeof(State));
    return fmi2OK;
}

API fmi2FreeFMUstate(void *c, void **saved)
{
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return fmi2OK;
}

API fmi2SerializedFMUstateSize(void *c, void *saved, size_t *size) { return not_offered(c); }
API fmi2SerializeFMUstate(void *c, void *saved, char bytes[], size_t size) { return not_offered(c); }
API fmi2DeSerializeFMUstate(void *c, const char bytes[], size_t size, void **saved) { return not_offered(c); }

API fmi2GetDirectionalDerivative(void *c, const unsigned unknowns[], size_t rows, const unsigned knowns[],
                                 size_t columns, const double seed[], double result[])
{
    return not_offered(c);
}

/* Model exchange. */

static fmi2Status copied(void *c, double *to, const double *from, size_t count, size_t expected)
{
    if (count != expected) return refuse(c, "an array is not of the size that modelDescription.xml gives.");
    if (count) memcpy(to, from, count * sizeof *to);
    return fmi2OK;
}

API fmi2EnterEventMode(void *c) { return fmi2OK; }
API fmi2EnterContinuousTimeMode(void *c) { return fmi2OK; }

API fmi2NewDiscreteStates(void *c, fmi2EventInfo *info)
{
    memset(info, 0, sizeof *info);
    info->valuesOfContinuousStatesChanged = STATE->events_asked != STATE->events_done;
    return apply_events(c);
}

API fmi2CompletedIntegratorStep(void *c, int is_final, int *has_event, int *has_ended)
{
    *has_event = *has_ended = 0;
    return fmi2OK;
}

API fmi2SetTime(void *c, double time)
{
    STATE->values[AT_TIME] = time;
    return fmi2OK;
}

API fmi2SetContinuousStates(void *c, const double x[], size_t count) { return copied(c, states(STATE), x, count, N_X); }
API fmi2GetContinuousStates(void *c, double x[], size_t count) { return copied(c, x, states(STATE), count, N_X); }
API fmi2GetNominalsOfContinuousStates(void *c, double x[], size_t count) { return copied(c, x, NOMINALS, count, N_X); }

API fmi2GetDerivatives(void *c, double derivatives[], size_t count)
{
    double *own = STATE->values + AT_DX;
    calculate(rhs, STATE, own);
    if (!all_finite(own, N_X)) return report(c, fmi2Discard, "a derivative is not finite.");
    return copied(c, derivatives, own, count, N_X);
}

API fmi2GetEventIndicators(void *c, double indicators[], size_t count)
{
    double own[ROOM(N_SWITCHES)] = {0};
    calculate(switches, STATE, own);
    for (int i = 0; i < N_SWITCHES; i++) /* a root finder cannot work with one that stays at zero */
        own[i] = own[i] > 0 ? own[i] : fmin(own[i], -1e-100);
    return copied(c, indicators, own, count, N_SWITCHES);
}

/* Co-simulation. */

API fmi2DoStep(void *c, double time, double length, int is_final)
{
    if (!STATE->has_started || !(length >= 0)) return refuse(c, "a step must go forward, after initialisation.");
    STATE->values[AT_TIME] = time;
    if (apply_events(c) != fmi2OK) return fmi2Error;
    if (integrate(STATE, &((Unit *)c)->workspace, time + length)) return fmi2OK;
    return refuse(c, "the integrator cannot go on. A state may blow up, leave the domain of a root or a logarithm, "
                     "or slide along the threshold of a switch.");
}

API fmi2SetRealInputDerivatives(void *c, const unsigned references[], size_t count, const int orders[],
                                const double values[])
{
    for (size_t i = 0; i < count; i++) {
        if (!WITHIN(references[i], U) || (orders[i] != 1 && values[i] != 0))
            return refuse(c, "only the first derivative of a continuous input can be set.");
        if (orders[i] == 1) STATE->slopes[references[i] - AT_U] = values[i];
    }
    return fmi2OK;
}

API fmi2GetRealOutputDerivatives(void *c, const unsigned r[], size_t count, const int orders[], double values[])
{
    return not_offered(c);
}

API fmi2CancelStep(void *c) { return not_offered(c); }
API fmi2GetStatus(void *c, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
API fmi2GetIntegerStatus(void *c, const fmi2StatusKind kind, int *value) { return fmi2Discard; }
API fmi2GetStringStatus(void *c, const fmi2StatusKind kind, const char **value) { return fmi2Discard; }

API fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value)
{
    *value = STATE->values[AT_TIME];
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

API fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value)
{
    *value = 0;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}
