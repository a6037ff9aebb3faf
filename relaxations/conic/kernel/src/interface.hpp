// What Python sees of the kernel. `library.py` declares the same structures and functions for ctypes.
#pragma once

#include <cstdint>

#ifdef _WIN32
#define SBB_EXPORT extern "C" __declspec(dllexport)
#else
#define SBB_EXPORT extern "C" __attribute__((visibility("default")))
#endif

enum SbbConeKind : std::uint8_t { SBB_SECOND_ORDER, SBB_SEMIDEFINITE, SBB_HERMITIAN };

enum SbbStatus : std::uint8_t {
    SBB_STOPPED,     // by the caller; `dual` is the best so far, or zero
    SBB_SOLVED,      // to the requested accuracy, or nearly
    SBB_INFEASIBLE,  // `dual` is a ray
    SBB_INEXACT,     // `x` is nearly feasible, and the bound is close to its cost, but not as close as was asked
    SBB_FAILED,
};

// As `Shape` in program.py.
struct SbbShape {
    int variables;
    int rows;
    int entries;
    int zero;
    int nonnegative;
    int cones;
    const std::int64_t* row;
    const std::int64_t* column;
    const std::int64_t* cone_kinds;
    const std::int64_t* cone_orders;
    const bool* enforced;
};

// One `ConicProgram`, and room for its answer. Consecutive jobs with the same first five pointers share their set-up.
struct SbbJob {
    const double* entries;
    const double* offset;
    const double* lower;
    const double* upper;
    const double* start;  // a point well inside the constraints, or null
    const double* linear;
    const double* quadratic;
    const double* dual_guess;  // the dual vector of a similar program, or null; it is used only beside a start
    double* x;
    double* dual;
    double accuracy;
    int status;
    int iterations;
};

struct SbbPlanFigures {
    double bytes_per_lane;
    double multiplications;  // in one factorisation
};

struct SbbWorkFigures {
    double factorisations;  // one for each lane, whether or not it held a program
    double factorisation_seconds;
    int lanes_in_memory;
};
