/* Pauli rotations of LANES state vectors at once; `evolution/rotations.py` explains them.

Rotations on one site or one pair are multiplied up before they touch the state, and a run of ZZ
becomes one phase. What is still owed to the state is: first the pair or the phase, then the singles.
No lane's arithmetic depends on the width of the registers, so AVX2 changes no bit.
*/

#include <stdint.h>
#include <string.h>

#define LANES 4
#define MOST_SITES 30
#define LARGEST_ANGLE 0.5 /* for the series below to be exact in double precision */
#define INLINE static inline __attribute__((always_inline))
#pragma GCC diagnostic ignored "-Wpsabi"

typedef double Real __attribute__((vector_size(8 * LANES), aligned(8)));
typedef struct { Real re, im; } Amplitude;

typedef struct {
    int sites, has_phase;
    int64_t pair, singles; /* the masks of the sites that are owed a gate */
    Amplitude *state, *phases;
    Amplitude pair_gate[16], single_gates[MOST_SITES][4];
    Real zz[MOST_SITES][MOST_SITES]; /* angles, by the higher bit and the lower */
} Register;

static const Real ZERO = {0, 0, 0, 0}, ONE = {1, 1, 1, 1};
static const double SIGNS[2] = {1, -1};

INLINE Amplitude times(Amplitude a, Amplitude b) {
    return (Amplitude){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Amplitude plus(Amplitude a, Amplitude b) { return (Amplitude){a.re + b.re, a.im + b.im}; }

INLINE Amplitude conjugate(Amplitude a) { return (Amplitude){a.re, -a.im}; }

/* exp(i·angle), by a series and repeated squaring. */
INLINE Amplitude turn(Real angle) {
    int halvings = 0;
    for (int lane = 0; lane < LANES; lane++)
        for (; __builtin_fabs(angle[lane]) > LARGEST_ANGLE && halvings < 64; halvings++)
            angle *= 0.5;
    Real square = angle * angle;
    Amplitude found = {ONE, ONE};
#pragma GCC unroll 7
    for (int k = 14; k > 0; k -= 2) {
        found.re = ONE - square * (1.0 / (k * (k - 1))) * found.re;
        found.im = ONE - square * (1.0 / (k * (k + 1))) * found.im;
    }
    found.im *= angle;
    while (halvings--) found = times(found, found);
    return found;
}

/* The k-th number without this bit. */
INLINE int64_t skipping(int64_t k, int64_t bit) { return k + (k & -bit); }

INLINE void rotate(Amplitude *values, int64_t size, int64_t x, int64_t z, Amplitude by) {
    if (!x) {
        for (int64_t s = 0; s < size; s++)
            values[s] = times(values[s], (Amplitude){by.re, by.im * -SIGNS[__builtin_parityll(s & z)]});
        return;
    }
    int y = __builtin_popcountll(x & z);
    for (int64_t k = 0; k < size / 2; k++) {
        int64_t s = skipping(k, x & -x);
        Real sine = by.im * SIGNS[__builtin_parityll(s & z) ^ (y >> 1 & 1)];
        Amplitude a = values[s], b = values[s ^ x];
        if (y & 1) {
            values[s] = (Amplitude){by.re * a.re - sine * b.re, by.re * a.im - sine * b.im};
            values[s ^ x] = (Amplitude){by.re * b.re + sine * a.re, by.re * b.im + sine * a.im};
        } else {
            values[s] = (Amplitude){by.re * a.re + sine * b.im, by.re * a.im - sine * b.re};
            values[s ^ x] = (Amplitude){by.re * b.re + sine * a.im, by.re * b.im - sine * a.re};
        }
    }
}

INLINE void apply_pair(Register *r) {
    int64_t low = r->pair & -r->pair, high = r->pair ^ low, quarter = (int64_t)1 << (r->sites - 2);
    const int64_t places[4] = {0, low, high, low | high};
    const Amplitude *restrict gate = r->pair_gate;
    for (int64_t k = 0; k < quarter; k++) {
        Amplitude *restrict at = r->state + skipping(skipping(k, low), high);
        Amplitude a = at[0], b = at[low], c = at[high], d = at[low | high];
#pragma GCC unroll 4
        for (int row = 0; row < 4; row++)
            at[places[row]] = plus(plus(times(gate[4 * row], a), times(gate[4 * row + 1], b)),
                                   plus(times(gate[4 * row + 2], c), times(gate[4 * row + 3], d)));
    }
}

/* The phases of all states of the lower bits give those with one bit more. */
INLINE void apply_phase(Register *r) {
    Amplitude *phases = r->phases;
    phases[0] = (Amplitude){ONE, ZERO};
    for (int high = 0; high < r->sites; high++) {
        int64_t size = (int64_t)1 << high;
        Amplitude *field = phases + size;
        Real sum = ZERO;
        for (int low = 0; low < high; low++) sum -= r->zz[high][low];
        field[0] = turn(sum);
        for (int low = 0; low < high; low++) {
            Amplitude flipped = turn(2 * r->zz[high][low]);
            for (int64_t s = 0; s < (int64_t)1 << low; s++)
                field[s | (int64_t)1 << low] = times(field[s], flipped);
            r->zz[high][low] = ZERO;
        }
        for (int64_t s = 0; s < size; s++) {
            Amplitude below = phases[s], own = field[s];
            phases[s] = times(below, own), field[s] = times(below, conjugate(own));
        }
    }
    for (int64_t s = 0; s < (int64_t)1 << r->sites; s++) r->state[s] = times(r->state[s], phases[s]);
}

/* Applies the pair or the phase, and the singles on these sites. */
INLINE void settle(Register *r, int64_t sites) {
    if (r->pair) apply_pair(r);
    if (r->has_phase) apply_phase(r);
    r->pair = r->has_phase = 0;
    for (int64_t owed = r->singles & sites; owed; owed &= owed - 1) {
        const Amplitude *gate = r->single_gates[__builtin_ctzll(owed)];
        Amplitude g0 = gate[0], g1 = gate[1], g2 = gate[2], g3 = gate[3];
        int64_t bit = owed & -owed, half = (int64_t)1 << (r->sites - 1);
        for (int64_t k = 0; k < half; k++) {
            Amplitude *at = r->state + skipping(k, bit), a = at[0], b = at[bit];
            at[0] = plus(times(g0, a), times(g1, b)), at[bit] = plus(times(g2, a), times(g3, b));
        }
    }
    r->singles &= ~sites;
}

INLINE Amplitude *single_gate(Register *r, int64_t bit) {
    Amplitude *gate = r->single_gates[__builtin_ctzll(bit)];
    if (!(r->singles & bit)) {
        gate[0] = gate[3] = (Amplitude){ONE, ZERO};
        gate[1] = gate[2] = (Amplitude){ZERO, ZERO};
        r->singles |= bit;
    }
    return gate;
}

/* A gate is rotated like a state, whose higher bits are its rows. */
INLINE void add_rotation(Register *r, int64_t x, int64_t z, Real angle, int is_phased) {
    int64_t sites = x | z, low = sites & -sites, high = sites ^ low;
    if (is_phased) {
        if (r->pair || r->singles & sites) settle(r, -1);
        r->zz[__builtin_ctzll(high)][__builtin_ctzll(low)] += angle;
        r->has_phase = 1;
    } else if (!high) {
        rotate(single_gate(r, low), 4, x ? 2 : 0, z ? 2 : 0, turn(angle));
    } else if (high & (high - 1)) {
        settle(r, sites);
        rotate(r->state, (int64_t)1 << r->sites, x, z, turn(angle));
    } else {
        if (r->pair != sites || r->singles & sites) {
            settle(r, 0);
            const Amplitude *upper = single_gate(r, high), *lower = single_gate(r, low);
            for (int k = 0; k < 16; k++)
                r->pair_gate[k] = times(upper[(k >> 2 & 2) | (k >> 1 & 1)], lower[(k >> 1 & 2) | (k & 1)]);
            r->pair = sites, r->singles &= ~sites;
        }
        rotate(r->pair_gate, 16, (x & high ? 8 : 0) | (x & low ? 4 : 0),
               (z & high ? 8 : 0) | (z & low ? 4 : 0), turn(angle));
    }
}

typedef struct {
    int64_t count, phased; /* the last so many are ZZ, and become a phase */
    const int64_t *x, *z;
} Strings;

/* `values` are (node, string, lane), from the first of the nodes that have these `weights`. */
INLINE void sweep_body(Register *r, const Strings *terms, const double *values,
                       const double *weights, int nodes, int backwards) {
    for (int64_t step = 0; step < terms->count; step++) {
        int64_t k = backwards ? terms->count - 1 - step : step;
        Real angle = ZERO;
        for (int node = 0; node < nodes; node++)
            angle += weights[node] * ((const Real *)values)[node * terms->count + k];
        if (angle[0] || angle[1] || angle[2] || angle[3])
            add_rotation(r, terms->x[k], terms->z[k], angle, k >= terms->count - terms->phased);
    }
}

/* Without a string, it only settles the state. */
INLINE void mean_body(Register *r, int64_t x, int64_t z, double *means) {
    settle(r, -1);
    const Amplitude *state = r->state;
    int64_t size = (int64_t)1 << r->sites;
    int y = __builtin_popcountll(x & z);
    Real sum = ZERO;
    for (int64_t s = 0; !x && z && s < size; s++)
        sum += (state[s].re * state[s].re + state[s].im * state[s].im) * SIGNS[__builtin_parityll(s & z)];
    for (int64_t k = 0; x && k < size / 2; k++) {
        int64_t s = skipping(k, x & -x);
        Amplitude a = state[s], b = state[s ^ x];
        Real part = y & 1 ? a.re * b.im - a.im * b.re : a.re * b.re + a.im * b.im;
        sum += part * SIGNS[__builtin_parityll(s & z)];
    }
    *(Real *)means = x ? sum * (2 * SIGNS[y >> 1 & 1]) : sum;
}

/* `kets` are (site, bit's value, real or imaginary, lane), with the lowest bit's site first. */
static void prepare(Register *r, const double *kets) {
    const Amplitude *ket = (const Amplitude *)kets;
    r->state[0] = (Amplitude){ONE, ZERO};
    for (int64_t size = 1; size < (int64_t)1 << r->sites; size *= 2, ket += 2)
        for (int64_t s = 0; s < size; s++) {
            r->state[size + s] = times(r->state[s], ket[1]);
            r->state[s] = times(r->state[s], ket[0]);
        }
}

#if defined(__x86_64__)
#define WITH_AVX2 __attribute__((target("avx2,popcnt")))
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#else
#define WITH_AVX2
#define HAS_AVX2 0
#endif

#define DISPATCHED(name, parameters, arguments)                        \
    WITH_AVX2 static void name##_wide parameters { name##_body arguments; } \
    static void name parameters {                                      \
        if (HAS_AVX2) name##_wide arguments;                           \
        else name##_body arguments;                                    \
    }

DISPATCHED(sweep,
           (Register *r, const Strings *terms, const double *values, const double *weights,
            int nodes, int backwards),
           (r, terms, values, weights, nodes, backwards))
DISPATCHED(mean, (Register *r, int64_t x, int64_t z, double *means), (r, x, z, means))
