/* Run one job of the kernel in a process of its own, where sanitisers can watch it.
 *
 * The input is a Job, then for each array its field's offset, its size in bytes, and its bytes. The
 * output is those arrays after the job. Given any argument, it prints the job's `packed_size` instead.
 */

#include <stdio.h>

#include "portable.c"

int main(int arguments, char **unused) {
    (void)unused;
    Job job;
    struct { int64_t offset, size; } heads[32];
    void *arrays[32];
    int count = 0;
    if (fread(&job, sizeof job, 1, stdin) != 1) return 1;
    if (arguments > 1) return printf("%lld", (long long)portable_kernel.packed_size(&job)) < 0;
    for (; fread(heads + count, sizeof *heads, 1, stdin) == 1; count++) {
        size_t size = (size_t)heads[count].size;
        arrays[count] = allocate_aligned(size);
        if (fread(arrays[count], 1, size, stdin) != size) return 1;
        memcpy((char *)&job + heads[count].offset, arrays + count, sizeof(void *));
    }

    void *scheduler = portable_kernel.begin(&job);
    while (portable_kernel.unfinished(scheduler)) portable_kernel.work(scheduler);
    portable_kernel.end(scheduler);

    for (int i = 0; i < count; i++) {
        fwrite(arrays[i], 1, (size_t)heads[i].size, stdout);
        free(arrays[i]);
    }
    return 0;
}
