// The number types of the kernel. `Lanes` holds one double for each of as many programs as a register has room for,
// `NarrowLanes` does so for at most four, and `double` serves one.
//
// All numerical code is a template on these. No operation mixes lanes, so a program's result does not depend on its
// neighbours, and a NaN stays in its own lane. Nor does it depend on the type, as long as the compiler is kept from
// vectorising on its own, which changes where it fuses a multiplication with an addition.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstring>

#ifndef SBB_LANES
#define SBB_LANES 2
#endif

namespace sbb {

constexpr int NARROW_LANES = SBB_LANES < 4 ? SBB_LANES : 4;  // with fewer, a lane costs nearly as much as a `double`

inline double if_greater(double a, double b, double then, double otherwise) { return a > b ? then : otherwise; }

#if defined(__GNUC__) && !defined(SBB_PLAIN_LANES)

using Lanes = double __attribute__((vector_size(SBB_LANES * sizeof(double))));
using NarrowLanes = double __attribute__((vector_size(NARROW_LANES * sizeof(double))));

template <class T>
T if_greater(T a, T b, T then, T otherwise) {
    return a > b ? then : otherwise;
}

#else

#define SBB_OPERATOR(op)                                                                    \
    friend PlainLanes& operator op## = (PlainLanes & a, const PlainLanes& b) {              \
        for (int i = 0; i < COUNT; i++) a.values[i] op## = b.values[i];                     \
        return a;                                                                           \
    }                                                                                       \
    friend PlainLanes operator op(PlainLanes a, const PlainLanes& b) { return a op## = b; } \
    friend PlainLanes operator op(PlainLanes a, double b) {                                 \
        for (double& value : a.values) value op## = b;                                      \
        return a;                                                                           \
    }                                                                                       \
    friend PlainLanes operator op(double a, PlainLanes b) {                                 \
        for (double& value : b.values) value = a op value;                                  \
        return b;                                                                           \
    }

// For compilers without vector types, which have to find the SIMD instructions in these loops.
template <int COUNT>
struct alignas(COUNT * sizeof(double)) PlainLanes {
    double values[COUNT];

    SBB_OPERATOR(+)
    SBB_OPERATOR(-)
    SBB_OPERATOR(*)
    SBB_OPERATOR(/)

    friend PlainLanes operator-(const PlainLanes& a) { return 0.0 - a; }

    friend PlainLanes if_greater(const PlainLanes& a, const PlainLanes& b, const PlainLanes& then, PlainLanes other) {
        for (int i = 0; i < COUNT; i++) other.values[i] = a.values[i] > b.values[i] ? then.values[i] : other.values[i];
        return other;
    }
};
#undef SBB_OPERATOR

using Lanes = PlainLanes<SBB_LANES>;
using NarrowLanes = PlainLanes<NARROW_LANES>;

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

// For one program's neighbouring numbers, which need not be aligned.
inline Lanes load(const double* source) {
    Lanes value;
    std::memcpy(&value, source, sizeof value);
    return value;
}

inline void store(double* target, Lanes value) { std::memcpy(target, &value, sizeof value); }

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
