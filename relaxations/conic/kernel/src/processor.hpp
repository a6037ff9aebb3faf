// Which instructions this processor and its operating system support. Ask the portable library, which runs anywhere.
#pragma once

#include <cstdint>

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
#endif

namespace sbb {

enum ProcessorLevel : std::uint8_t { PORTABLE, AVX2, AVX512 };

#if defined(_MSC_VER) && defined(_M_X64)

inline ProcessorLevel processor_level() {
    const auto has = [](unsigned long long bits, unsigned long long wanted) { return (bits & wanted) == wanted; };
    int highest[4];
    int basic[4];
    int extended[4];
    __cpuid(highest, 0);
    __cpuid(basic, 1);
    const unsigned fma_xsave_avx = 1U << 12 | 1U << 27 | 1U << 28;
    if (highest[0] < 7 || !has(static_cast<unsigned>(basic[2]), fma_xsave_avx)) return PORTABLE;
    __cpuidex(extended, 7, 0);
    const auto features = static_cast<unsigned>(extended[1]);
    const unsigned long long saved_registers = _xgetbv(0);
    if (!has(features, 1U << 5) || !has(saved_registers, 0x6)) return PORTABLE;
    const unsigned f_dq_cd_bw_vl = 1U << 16 | 1U << 17 | 1U << 28 | 1U << 30 | 1U << 31;
    return has(features, f_dq_cd_bw_vl) && has(saved_registers, 0xE6) ? AVX512 : AVX2;
}

#elif defined(__x86_64__)

inline ProcessorLevel processor_level() {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return PORTABLE;
    const bool wide =
        __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    return wide ? AVX512 : AVX2;
}

#else

inline ProcessorLevel processor_level() { return PORTABLE; }

#endif

}  // namespace sbb
