/* Runs the instruction list of a CasADi SX function on LANES argument sets at once.

   The program is data, so this file is compiled once per machine and not once per model. Decoding an
   instruction is shared by all lanes, and the loops over lanes become vector instructions.
   The OP_* codes and LANES are defined on the command line. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef struct { int32_t op, result, a, b; } Instruction;
typedef struct { double *data; int64_t step, lane; } Argument; /* strides count doubles */

#define EACH _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define VECTOR(OP, VALUE) case OP: EACH r[l] = VALUE; break;

/* exp(x) = power * (1 + fraction), for |x| <= 708. libm's exp cannot be vectorised portably. */
static inline double exp_fraction(double x, double *power) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: the sum's low bits hold round(x / ln 2) */
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    double r = (x - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(power, &bits, 8);
    return r + r * r * (1. / 2 + r * (1. / 6 + r * (1. / 24 + r * (1. / 120 + r * (1. / 720 + r * (1. / 5040
        + r * (1. / 40320 + r * (1. / 362880 + r * (1. / 3628800 + r * (1. / 39916800
        + r * (1. / 479001600 + r * (1. / 6227020800))))))))))));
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

static void run_block(const Instruction *code, int64_t length, const double *constants, double *work,
                      const Argument *in, const Argument *out, int64_t step, int64_t first, int used) {
    for (const Instruction *i = code; i < code + length; i++) {
        double *r = work + (int64_t)i->result * LANES;
        const double *a = work + (int64_t)i->a * LANES, *b = work + (int64_t)i->b * LANES;
        double (*scalar)(double);
        switch (i->op) {
            VECTOR(OP_ADD, a[l] + b[l])
            VECTOR(OP_SUB, a[l] - b[l])
            VECTOR(OP_MUL, a[l] * b[l])
            VECTOR(OP_DIV, a[l] / b[l])
            VECTOR(OP_NEG, -a[l])
            VECTOR(OP_SQ, a[l] * a[l])
            VECTOR(OP_TWICE, 2 * a[l])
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
            case OP_CONST: { double value = constants[i->a]; EACH r[l] = value; } break;
            case OP_INPUT: {
                int64_t lane = in[i->a].lane;
                const double *source = in[i->a].data + step * in[i->a].step + first * lane + i->b;
                double value = *source;
                EACH r[l] = value; /* spare lanes repeat the first, so that they stay in range */
                if (lane) for (int l = 1; l < used; l++) r[l] = source[l * lane];
            } break;
            case OP_OUTPUT: {
                int64_t lane = out[i->result].lane;
                double *target = out[i->result].data + step * out[i->result].step + first * lane + i->b;
                for (int l = 0; l < used; l++) target[l * lane] = a[l];
            } break;
            case OP_POW: case OP_CONSTPOW: for (int l = 0; l < used; l++) r[l] = pow(a[l], b[l]); break;
            case OP_LOG: {
                int usual = 0;
                for (int l = 0; l < used; l++) usual += (a[l] > 1e-300) & (a[l] < 1e300);
                if (usual == used) { EACH r[l] = lane_log(a[l]); break; }
            } scalar = log; goto call;
            case OP_SIN: scalar = sin; goto call;
            case OP_COS: scalar = cos;
            call: for (int l = 0; l < used; l++) r[l] = scalar(a[l]);
        }
    }
}

/* Steps run in order, so a step may read what the one before it wrote. */
void run(const Instruction *code, int64_t length, const double *constants, double *work,
         const Argument *in, const Argument *out, int64_t steps, int64_t lanes) {
    for (int64_t first = 0; first < lanes; first += LANES)
        for (int64_t step = 0; step < steps; step++)
            run_block(code, length, constants, work, in, out, step, first,
                      lanes - first < LANES ? lanes - first : LANES);
}
