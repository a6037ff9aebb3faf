"""A primal-dual interior-point method in C++, which solves several programs of one shape at once in SIMD lanes."""
