// The number types of the kernel. `Lanes` holds one double for each of several programs, and `double` serves one.
//
// All numerical code is a template on one of the two. No operation mixes lanes, so a program's result does not depend
// on its neighbours, and a NaN stays in its own lane.
#pragma once

#include <cmath>
#include <cstddef>

#ifndef SBB_LANES
#define SBB_LANES 2
#endif

namespace sbb {

inline double if_greater(double a, double b, double then, double otherwise) { return a > b ? then : otherwise; }

#if defined(__GNUC__) && !defined(SBB_PLAIN_LANES)

using Lanes = double __attribute__((vector_size(SBB_LANES * sizeof(double))));

inline Lanes if_greater(Lanes a, Lanes b, Lanes then, Lanes otherwise) { return a > b ? then : otherwise; }

#else

// For compilers without vector types, which have to find the SIMD instructions in these loops.
struct alignas(SBB_LANES * sizeof(double)) Lanes {
    double values[SBB_LANES];
    double operator[](int lane) const { return values[lane]; }
};

#define SBB_OPERATOR(op)                                                     \
    inline Lanes& operator op## = (Lanes & a, const Lanes& b) {              \
        for (int i = 0; i < SBB_LANES; i++) a.values[i] op## = b.values[i];  \
        return a;                                                            \
    }                                                                        \
    inline Lanes operator op(Lanes a, const Lanes& b) { return a op## = b; } \
    inline Lanes operator op(Lanes a, double b) {                            \
        for (double& value : a.values) value op## = b;                       \
        return a;                                                            \
    }                                                                        \
    inline Lanes operator op(double a, Lanes b) {                            \
        for (double& value : b.values) value = a op value;                   \
        return b;                                                            \
    }
SBB_OPERATOR(+)
SBB_OPERATOR(-)
SBB_OPERATOR(*)
SBB_OPERATOR(/)
#undef SBB_OPERATOR

inline Lanes operator-(const Lanes& a) { return 0.0 - a; }

inline Lanes if_greater(const Lanes& a, const Lanes& b, const Lanes& then, Lanes otherwise) {
    for (int i = 0; i < SBB_LANES; i++) otherwise.values[i] = a[i] > b[i] ? then[i] : otherwise[i];
    return otherwise;
}

#endif

template <class T>
constexpr int lane_count = sizeof(T) / sizeof(double);

template <class T>
double& lane(T& x, int index) {
    return reinterpret_cast<double*>(&x)[index];
}

template <class T>
double lane(const T& x, int index) {
    return reinterpret_cast<const double*>(&x)[index];
}

template <class T>
T splat(double x) {
    return T{} + x;
}

template <class T>
T greater_of(T a, T b) {
    return if_greater(a, b, a, b);
}

template <class T>
T lesser_of(T a, T b) {
    return if_greater(a, b, b, a);
}

template <class T>
T magnitude(T a) {
    return greater_of(a, -a);
}

// A flag is 1 or 0 in each lane.
template <class T>
T if_set(T flag, T then, T otherwise) {
    return if_greater(flag, T{}, then, otherwise);
}

template <class T>
T is_nan(T a) {
    return if_greater(magnitude(a), splat<T>(-1), T{}, splat<T>(1));
}

template <class T>
bool any_set(const T& flag) {
    bool found = false;
    for (int i = 0; i < lane_count<T>; i++) found |= lane(flag, i) > 0;
    return found;
}

}  // namespace sbb
