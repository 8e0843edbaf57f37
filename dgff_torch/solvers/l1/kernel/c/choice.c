/* What the library exports: its builds of the kernel, as far as this processor can run them. */

#include "job.h"

#define EXPORTED __attribute__((visibility("default")))

extern const Kernel portable_kernel, avx2_kernel, avx512_kernel;

/* A checksum of these sources, by which Python knows a library that was built from others. */
EXPORTED const uint32_t dgff_checksum = CHECKSUM;

/* The build with the widest vectors, of at most so many lanes. */
EXPORTED const Kernel *dgff_kernel(int lanes) {
#ifdef __x86_64__
    __builtin_cpu_init();
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                  __builtin_cpu_supports("avx512vl");
    if (lanes >= 16 && avx2 && avx512) return &avx512_kernel;
    if (lanes >= 8 && avx2) return &avx2_kernel;
#endif
    (void)lanes;
    return &portable_kernel;
}
