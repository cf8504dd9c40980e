/* Runs the instructions that bytecode.py makes of a CasADi SX function, on up to LANES argument sets at once.

   The program is data, so this file is compiled once per machine and not once per model. Decoding an
   instruction is shared by all lanes, and the loops over lanes become vector instructions.
   The operations' codes and LANES are defined on the command line. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define GROUP 8 /* lanes; a call with few argument sets works on few groups */

typedef struct { int32_t op, result, a, b; } Instruction;
typedef struct { double *data; int64_t step, lane; } Argument; /* strides count doubles */
typedef struct { const double *scalars; double *work; int64_t width; const Argument *in, *out; } Machine;
typedef double Four __attribute__((vector_size(32)));

#define EACH for (int g = 0; g < used; g += GROUP) _Pragma("omp simd") for (int l = g; l < g + GROUP; l++)
#define VECTOR(OP, VALUE) case OP: EACH r[l] = VALUE; break;
#define UNROLLED(COUNT) _Pragma("GCC unroll 8") for (int v = 0; v < COUNT; v++)
#ifdef FP_FAST_FMA
#define FUSED fma
#else
#define FUSED(A, B, C) ((A) * (B) + (C))
#endif

/* exp(x) = power * (1 + fraction), for |x| <= 708. libm's exp cannot be vectorised portably. */
static inline double exp_fraction(double x, double *power) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: the sum's low bits hold round(x / ln 2) */
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    double r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(power, &bits, 8);
    /* The series up to r^13, by Estrin's scheme, whose short chains overlap in the processor. */
    double r2 = r * r, r4 = r2 * r2;
    double low = FUSED(FUSED(r, 1. / 120, 1. / 24), r2, FUSED(r, 1. / 6, 1. / 2));
    double middle = FUSED(FUSED(r, 1. / 362880, 1. / 40320), r2, FUSED(r, 1. / 5040, 1. / 720));
    double high = FUSED(FUSED(r, 1. / 6227020800, 1. / 479001600), r2, FUSED(r, 1. / 39916800, 1. / 3628800));
    return FUSED(FUSED(FUSED(high, r4, middle), r4, low), r2, r);
}

static inline double lane_exp(double x) {
    double power, fraction = exp_fraction(x, &power), value = power + power * fraction;
    value = x > 709 ? INFINITY : value;
    return x < -708 ? 0 : value;
}

static inline double lane_tanh(double x) {
    double power, size = fabs(x), fraction = exp_fraction(size > 20 ? 40 : 2 * size, &power);
    double expm1 = power * fraction + (power - 1);
    return copysign(expm1 / (expm1 + 2), x);
}

/* log(x) = k ln 2 + 2 atanh((m - 1)/(m + 1)) for x = 2^k m, with m near 1 and x a positive normal number. */
static inline double lane_log(double x) {
    uint64_t bits, exponent;
    double m, k;
    memcpy(&bits, &x, 8);
    exponent = (bits + 0x00095f619980c433) >> 52; /* the sum carries into the exponent from sqrt(2) on */
    bits -= (exponent - 1023) << 52;
    exponent |= 0x4330000000000000;
    memcpy(&m, &bits, 8);
    memcpy(&k, &exponent, 8);
    double s = (m - 1) / (m + 1), z = s * s;
    return (k - 4503599627371519.0) * 0.6931471805599453 + 2 * s * (1 + z * (1. / 3 + z * (1. / 5 + z * (1. / 7
        + z * (1. / 9 + z * (1. / 11 + z * (1. / 13 + z * (1. / 15 + z * (1. / 17 + z * (1. / 19))))))))));
}

/* The terms follow their SUM, each with its sign as `result`. With a constant `count`, the totals are registers. */
static inline __attribute__((always_inline))
void sum(const Instruction *i, const double *scalars, double *work, int64_t width, const int count) {
    Four total[LANES / 4];
    UNROLLED(count) total[v] = (Four){-0., -0., -0., -0.};
    for (const Instruction *term = i + 1; term <= i + i->a; term++) {
        const Four *a = (const Four *)(work + term->a * width), *b = (const Four *)(work + term->b * width);
        if (term->op == SCALED) {
            double factor = term->result * scalars[term->b];
            UNROLLED(count) total[v] += factor * a[v];
        } else if (term->result > 0) {
            UNROLLED(count) total[v] += a[v] * b[v];
        } else {
            UNROLLED(count) total[v] -= a[v] * b[v];
        }
    }
    UNROLLED(count) ((Four *)(work + i->result * width))[v] = total[v];
}

static void run_block(const Instruction *code, int64_t length, Machine machine, int64_t step, int64_t first, int used) {
    const Argument *in = machine.in, *out = machine.out;
    double *work = machine.work;
    const int64_t width = machine.width;
    for (const Instruction *i = code; i < code + length; i++) {
        double *r = work + i->result * width;
        const double *a = work + i->a * width, *b = work + i->b * width;
        double (*scalar)(double);
        switch (i->op) {
            case SUM:
                if (used > LANES - GROUP) sum(i, machine.scalars, work, width, LANES / 4);
                else for (int g = 0; g < used; g += GROUP) sum(i, machine.scalars, work + g, width, GROUP / 4);
                i += i->a;
                break;
            VECTOR(OP_DIV, a[l] / b[l])
            VECTOR(OP_INV, 1 / a[l])
            VECTOR(OP_SQRT, sqrt(a[l]))
            VECTOR(OP_FABS, fabs(a[l]))
            VECTOR(OP_EXP, lane_exp(a[l]))
            VECTOR(OP_TANH, lane_tanh(a[l]))
            VECTOR(OP_FMAX, a[l] > b[l] || b[l] != b[l] ? a[l] : b[l])
            VECTOR(OP_FMIN, a[l] < b[l] || b[l] != b[l] ? a[l] : b[l])
            VECTOR(OP_LT, a[l] < b[l] ? 1. : 0.)
            VECTOR(OP_LE, a[l] <= b[l] ? 1. : 0.)
            VECTOR(OP_EQ, a[l] == b[l] ? 1. : 0.)
            VECTOR(OP_NE, a[l] != b[l] ? 1. : 0.)
            VECTOR(OP_AND, (a[l] != 0) & (b[l] != 0) ? 1. : 0.)
            VECTOR(OP_OR, (a[l] != 0) | (b[l] != 0) ? 1. : 0.)
            VECTOR(OP_NOT, a[l] == 0 ? 1. : 0.)
            VECTOR(OP_SIGN, a[l] < 0 ? -1. : a[l] > 0 ? 1. : a[l])
            VECTOR(OP_IF_ELSE_ZERO, a[l] != 0 ? b[l] : 0.)
            case OP_CONST: { double value = machine.scalars[i->a]; EACH r[l] = value; } break;
            case OP_INPUT: {
                int64_t lane = in[i->a].lane;
                const double *source = in[i->a].data + step * in[i->a].step + first * lane + i->b;
                double value = *source;
                EACH r[l] = value; /* spare lanes repeat the first, so that they stay in range */
                for (int l = 1; l < used; l++) r[l] = source[l * lane];
            } break;
            case OP_OUTPUT: {
                int64_t lane = out[i->result].lane;
                double *target = out[i->result].data + step * out[i->result].step + first * lane + i->b;
                if (lane) { for (int l = 0; l < used; l++) target[l * lane] = a[l]; break; }
                double total = 0; /* a result that the lanes share is their sum */
                _Pragma("omp simd reduction(+:total)") for (int l = 0; l < used; l++) total += a[l];
                *target += total;
            } break;
            case OP_POW: case OP_CONSTPOW: for (int l = 0; l < used; l++) r[l] = pow(a[l], b[l]); break;
            case OP_LOG: {
                int usual = 0;
                for (int l = 0; l < used; l++) usual += (a[l] > 1e-300) & (a[l] < 1e300);
                if (usual == used) { EACH r[l] = lane_log(a[l]); break; }
            } scalar = log; goto call;
            case OP_FLOOR: scalar = floor; goto call;
            case OP_CEIL: scalar = ceil; goto call;
            case OP_SIN: scalar = sin; goto call;
            case OP_COS: scalar = cos;
            call: for (int l = 0; l < used; l++) r[l] = scalar(a[l]);
        }
    }
}

/* Steps run in order, so a step may read what the one before it wrote. */
void run(const Instruction *code, int64_t prologue, int64_t length, const double *scalars, double *work,
         const Argument *in, const Argument *out, int64_t steps, int64_t lanes) {
    Machine machine = {scalars, work, lanes < LANES ? (lanes + GROUP - 1) / GROUP * GROUP : LANES, in, out};
    run_block(code, prologue, machine, 0, 0, machine.width);
    for (int64_t first = 0; first < lanes; first += LANES)
        for (int64_t step = 0; step < steps; step++)
            run_block(code + prologue, length - prologue, machine, step, first,
                      lanes - first < LANES ? lanes - first : LANES);
}

/* See `chain` in chaining.py. */
void chain(double *blocks, const int64_t *paths, double *totals, int64_t count, int64_t n, int64_t width) {
    double slopes[n];
    for (double *block = blocks; block < blocks + count * n * width; block += n * width) {
        double *total = totals + *paths++ * n * width;
        for (double *row = block; row < block + n * width; row += width) {
            memcpy(slopes, row, sizeof slopes);
            memset(row, 0, sizeof slopes);
            for (int64_t k = 0; k < n; k++) {
                if (slopes[k] == 0) continue;
                _Pragma("omp simd") for (int64_t j = 0; j < width; j++) row[j] += slopes[k] * total[k * width + j];
            }
        }
        memcpy(total, block, n * width * sizeof *total);
    }
}
